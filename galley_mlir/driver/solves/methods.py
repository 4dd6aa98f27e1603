"""The iterative methods, as programs in our own language.

Each is written for one system `A x = b` whose diagonal is `d`. For several, every tensor gets
their indices, and so does each `[]`. `iterations.py` puts the user's formula in place of `A`.
"""

from textwrap import indent

_RESTARTS = """
size[] = max[i](abs(b[i]))
x[i] = where(size[] > 0, x[i], 0)
size[] = where(size[] > 0, size[], 1)
norm[] = sum[i](abs(b[i] / size[]) ** 2)
last[] = norm[] + inf
steps = int64(0)
{preconditioner}
while True:
    x[i] = {rounded}(x[i])
    r[i] = (b[i] - sum[j](A[i,j] * x[j])) / size[]
    miss[] = sum[i](abs(r[i]) ** 2)
    p[i] = w[i] * r[i]
    left[] = {measure}
    going[] = (miss[] > aim * aim * norm[]) & (left[] < 0.9999 * last[])
    if ~any[](going[]) | (steps >= most): break
    last[] = left[]
    goal[] = where(going[], 0.8 * left[] * (aim * aim * norm[] / miss[]), inf)
{improve}
residual = sqrt(max[](where(miss[] == 0, 0, miss[] / norm[])))
"""
"""Improves `x` until its true residual is small enough, or has stopped shrinking.

Residuals are divided by the `size` of `b`, so that no square overflows. A method follows only its
own measure of what is `left`, which it takes down by the factor that the true residual lacks.
"""

_CG = """
while any[](going[]) & (steps < most):
    q[i] = sum[j](A[i,j] * p[j])
    step[] = where(going[], left[] / real(sum[i](conj(p[i]) * q[i])), 0)
    r[i] = r[i] - step[] * q[i]
    new[] = sum[i](w[i] * real(conj(r[i]) * r[i]))
    x[i] = x[i] + (step[] * size[]) * p[i]
    p[i] = w[i] * r[i] + where(going[], new[] / left[], 0) * p[i]
    left[] = new[]
    going[] = (left[] > goal[]) & (left[] < 1e24 * last[])
    steps = steps + 1
"""

_GMRES = """
p[i] = p[i] / sqrt(where(left[] > 0, left[], 1))
V[k,i] = p[i]
null[k] = {dtype}(1)
H[k,c] = {dtype}(1 + k + c)
total[] = float64(1)
t = int64(0)
while any[](going[]) & (t < {restart}) & (steps < most):
    u[i] = w[i] * sum[j](A[i,j] * p[j])
    h[k] = sum[i](conj(V[k,i]) * u[i]) * (k <= t)
    u[i] = u[i] - sum[k](h[k] * V[k,i])
    length[] = max(sqrt(sum[i](real(conj(u[i]) * u[i]))), 1e-100)
    p[i] = u[i] / length[]
    V[k,i] = where(k > t, p[i], V[k,i])
    H[k,c] = where(c < t, H[k,c], where(k > t, length[], h[k]))
    entry[] = where(going[], -sum[k](null[k] * h[k]) / length[], 0)
    null[k] = where(k > t, entry[], null[k])
    total[] = total[] + real(conj(entry[]) * entry[])
    going[] = left[] > goal[] * total[]
    t = t + 1
    steps = steps + 1
triangle[k,c] = where((c < t) & (0 < k) & (k <= c + 1), H[k,c], k == (c + 1) % ({restart} + 1))
y[c] = solve[k,c](triangle[k,c], where((0 < k) & (k <= t), conj(null[k]), 0))
x[i] = x[i] - (size[] * sqrt(left[]) / total[]) * sum[c](y[c] * V[c,i])
"""
"""One cycle, which builds a basis `V` with the Hessenberg matrix `H`.

`null` is the vector that `H` takes to zero from the left. The least residual is parallel to it, so
its length tells when to stop, and no rotations are needed. Places that are not reached yet hold
copies instead of zeros, so that the tensors stay dense and one plan serves every pass.
"""

_PROBE = """
u[i] = float64((i * 7919) % 1009 - 504)
v[i] = float64((i * 104729) % 1013 - 506)
Au[i] = sum[j](A[i,j] * u[j])
Av[i] = sum[j](A[i,j] * v[j])
skew[] = abs(sum[i](v[i] * Au[i] - u[i] * conj(Av[i])))
is_hermitian = all[](skew[] <= {noise} * sum[i](abs(v[i] * Au[i])))
has_zero = any[](any[i](d[i] == 0))
"""
"""Whether the matrix acts like a Hermitian one on two scrambled vectors."""

TEMPLATES = {
    "cg": _RESTARTS.replace("{preconditioner}", "w[i] = 1 / where(d[i] == 0, 1, abs(d[i]))")
    .replace("{measure}", "real(sum[i](conj(r[i]) * p[i]))")
    .replace("{improve}", indent(_CG, "    ")),
    "gmres": _RESTARTS.replace("{preconditioner}", "w[i] = 1 / where(d[i] == 0, 1, d[i])")
    .replace("{measure}", "real(sum[i](conj(p[i]) * p[i]))")
    .replace("{improve}", indent(_GMRES, "    ")),
    "probe": _PROBE,
}

OF_MATRIX = frozenset("Adw")
"""The tensors that all right sides of a matrix share."""
