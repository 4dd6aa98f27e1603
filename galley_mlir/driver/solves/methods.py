"""The iterative methods, as programs in our own language.

Each is written for one system `A x = b`, whose diagonal is `d`. For several, every tensor gets
their indices, and so does each `[]`. `iterations.py` puts the user's formula in place of `A`.

A run of a method is one *round*: it improves `x`, whose residual is `r`, with the preconditioner
`w`. It follows only its own measure of what is `left`, which it takes down by the factor that the
residual lacks. Then it computes the true residual, by which the solver decides on another round.
"""

_GOAL = """
norm[] = sum[i](abs(b[i]) ** 2)
miss[] = sum[i](abs(r[i]) ** 2)
going[] = miss[] > aim * aim * norm[]
goal[] = where(going[], 0.8 * left[] * (aim * aim * norm[] / miss[]), inf)
steps = int64(0)
"""

_CHECK = """
x[i] = {rounded}
r[i] = b[i] - sum[j](A[i,j] * x[j])
miss[] = sum[i](abs(r[i]) ** 2)
residual[] = where(miss[] == 0, 0, sqrt(miss[] / norm[]))
"""

_CG = f"""
p[i] = w[i] * r[i]
left[] = real(sum[i](conj(r[i]) * p[i]))
ceiling[] = 1e24 * left[]
{_GOAL}
while any[](going[]) & (steps < most):
    q[i] = sum[j](A[i,j] * p[j])
    bend[] = real(sum[i](conj(p[i]) * q[i]))
    r[i] = r[i] - where(going[], left[] / bend[], 0) * q[i]
    new[] = sum[i](real(conj(r[i]) * r[i]) * real(w[i]))
    x[i] = x[i] + where(going[], left[] / bend[], 0) * p[i]
    p[i] = w[i] * r[i] + where(going[], new[] / left[], 0) * p[i]
    left[] = new[]
    going[] = (left[] > goal[]) & (left[] < ceiling[])
    steps = steps + 1
{_CHECK}
progress[] = miss[]
"""

_GMRES = f"""
left[] = sum[i](abs(w[i] * r[i]) ** 2)
{_GOAL}
p[i] = w[i] * r[i] / sqrt(where(left[] > 0, left[], 1))
V[k,i] = p[i]
null[k] = {{dtype}}(1 + k)
H[k,c] = {{dtype}}(1 + k + c)
total[] = float64(1)
ahead[k] = k - 0.5
while any[](going[]) & (steps < min(most, {{restart}})):
    u[i] = w[i] * sum[j](A[i,j] * p[j])
    h[k] = sum[i](conj(V[k,i]) * u[i]) * (ahead[k] < 0)
    u[i] = u[i] - sum[k](h[k] * V[k,i])
    length[] = max(sqrt(sum[i](real(conj(u[i]) * u[i]))), 1e-100)
    p[i] = u[i] / length[]
    V[k,i] = where(ahead[k] > 0, p[i], V[k,i])
    H[k,c] = where(ahead[c] < -1, H[k,c], where(ahead[k] > 0, length[], h[k]))
    entry[] = where(going[], -sum[k](null[k] * h[k]) / length[], 0)
    null[k] = where(ahead[k] > 0, entry[], null[k])
    total[] = total[] + real(conj(entry[]) * entry[])
    going[] = left[] > goal[] * total[]
    ahead[k] = ahead[k] - 1
    steps = steps + 1
T[k,c] = where((ahead[c] < -1) & (0 < k) & (k <= c + 1), H[k,c], k == (c + 1) % ({{restart}} + 1))
y[c] = solve[k,c](T[k,c], where((0 < k) & (ahead[k] < 0), conj(null[k]), 0))
x[i] = x[i] - (sqrt(left[]) / total[]) * sum[c](y[c] * V[c,i])
{_CHECK}
progress[] = sum[i](abs(w[i] * r[i]) ** 2)
"""
"""One cycle, which builds a basis `V` with the Hessenberg matrix `H`.

`null` is the vector that `H` takes to zero from the left. The least residual is parallel to it, so
its length tells when to stop, and the triangle `T` needs no rotations. The places that lie `ahead`
hold other values than zero, so that the tensors stay dense and one plan serves every pass.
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

_ROUND = ("x", "r", "residual", "progress", "steps")

TEMPLATES = {
    "cg": (_CG, _ROUND),
    "plain cg": ("w[i] = 1.0" + _CG, _ROUND),
    "gmres": (_GMRES, _ROUND),
    "cg preconditioner": ("w[i] = {dtype}(1 / where(d[i] == 0, 1, abs(d[i])))", ("w",)),
    "gmres preconditioner": ("w[i] = 1 / where(d[i] == 0, 1, d[i])", ("w",)),
    "probe": (_PROBE, ("is_hermitian", "has_zero")),
}
"""Each program with its outputs."""

OF_MATRIX = frozenset("Adw")
"""The tensors that all right sides of a matrix share."""
