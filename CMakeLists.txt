# The test targets of an out-of-tree MLIR project. Nothing is built: the passes are Python, and
# pip installs the package.
#
#   cmake -S . -B build                               # in the active Python environment
#   cmake --build build --target check-galley-mlir    # the lit tests
#   ctest --test-dir build                            # lit's and pytest's

cmake_minimum_required(VERSION 3.20)
project(galley-mlir LANGUAGES NONE)

# With no environment active or named, take the one that scripts/test makes.
set(test_python "${PROJECT_SOURCE_DIR}/.venv-test/bin/python")
if(NOT Python3_EXECUTABLE AND NOT DEFINED ENV{VIRTUAL_ENV} AND NOT DEFINED ENV{CONDA_PREFIX}
   AND EXISTS "${test_python}")
  set(Python3_EXECUTABLE "${test_python}")
endif()
set(Python3_FIND_STRATEGY LOCATION)
set(Python3_FIND_UNVERSIONED_NAMES FIRST)
find_package(Python3 3.11 REQUIRED COMPONENTS Interpreter)

execute_process(
  COMMAND "${Python3_EXECUTABLE}" -c "import lit, llvm, mlir.ir, pytest, scipy"
  RESULT_VARIABLE lacks_packages
  OUTPUT_QUIET ERROR_QUIET)
if(lacks_packages)
  message(FATAL_ERROR
    "${Python3_EXECUTABLE} lacks the packages that the tests need. Run\n"
    "  ${Python3_EXECUTABLE} -m pip install -e '${PROJECT_SOURCE_DIR}[test]'\n"
    "or name another interpreter with -DPython3_EXECUTABLE=PATH.")
endif()

set(LLVM_LIT_ARGS "-sv" CACHE STRING "Options for lit")
separate_arguments(lit_arguments NATIVE_COMMAND "${LLVM_LIT_ARGS}")
set(lit "${Python3_EXECUTABLE}" -c "__import__('lit.main').main.main()" ${lit_arguments}
    "--param=output=${PROJECT_BINARY_DIR}/lit_tests")

add_custom_target(check-galley-mlir
  COMMAND ${lit} "${PROJECT_SOURCE_DIR}/lit_tests"
  COMMENT "Running the galley-mlir regression tests"
  USES_TERMINAL VERBATIM)

enable_testing()
foreach(stage IN ITEMS logical physical emit passes)
  add_test(NAME lit/${stage} COMMAND ${lit} "${PROJECT_SOURCE_DIR}/lit_tests/${stage}")
  set_tests_properties(lit/${stage} PROPERTIES LABELS lit)
endforeach()
add_test(NAME pytest
  COMMAND "${Python3_EXECUTABLE}" -m pytest --quiet
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
set_tests_properties(pytest PROPERTIES LABELS pytest)
