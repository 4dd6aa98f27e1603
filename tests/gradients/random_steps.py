"""The steps of random differentiable programs, each in text and in NumPy style.

A step defines `y`. Its operands are named as in `OPERANDS`, `I`, `J` and `K` are the extents of
`i`, `j` and `k`, and `f` and `h` are random functions of one and of two arguments.
"""

from typing import NamedTuple

OPERANDS = {
    **dict.fromkeys("ABC", ("ij", "real")),
    **dict.fromkeys("uv", ("i", "real")),
    **dict.fromkeys("xw", ("j", "real")),
    "e": ("j", "dense"),
    "z": ("k", "real"),
    "s": ("", "real"),
    "U": ("ik", "real"),
    "V": ("jk", "real"),
    "Q": ("ii", "real"),
    "T": ("ijk", "real"),
    "S": ("ij", "sparse"),
    "R": ("ii", "sparse"),
    "P": ("ij", "positive"),
    "W": ("ij", "infinite"),
    "G": ("ii", "infinite"),
    "M": ("ij", "mask"),
    "N": ("ij", "holed"),
    "p": ("k", "key into i"),
    "r": ("k", "key into j"),
    "q": ("ik", "key into j"),
    "g": ("i", "key into k"),
    "t": ("", "count"),
}
"""The indices of each, and its kind. Only a real one may be the result of an earlier step."""

UNARY = (
    "@;@;@;-@;tanh(@);sin(@);cos(@);sigmoid(@);relu(@);abs(@);exp(tanh(@));square(@);@ ** 2;@ ** 3;"
    "@ + 1;2 * @;1 - @;arctan(@);arcsinh(@);expm1(sin(@));log1p(@ * @);sqrt(1 + @ * @);"
    "1 / (2 + sin(@));exp2(cos(@));log2(2 + cos(@));log10(1 + abs(@));cbrt(2 + sin(@));"
    "tan(0.5 * sin(@));arcsin(0.5 * sin(@));arccos(0.5 * sin(@));arctanh(0.5 * sin(@));"
    "sinh(sin(@));cosh(sin(@));arccosh(2 + @ * @);reciprocal(1 + @ * @);2 ** sin(@);"
    "@ - floor(@ + 0.37);(@ + 0.37) % 0.9;fmod(@ + 0.37, 0.9);@ * sign(@);maximum(@, 0.3);"
    "minimum(@, 0);where(@ > 0.1, log(@), 0);where(@ > 0, sqrt(@), @);where(@ < 0.2, @, @ ** 1.5);"
    "where(abs(@) > 0.1, 1 / @, 0);where(abs(@) < 0.9, arcsin(@), 1);where(@ != 0, cos(@), 0)"
).split(";")
BINARY = (
    "@ + #;@ + #;@ - #;@ * #;@ * #;@ * #;@ / (1 + # * #);maximum(@, #);minimum(@, #);fmax(@, #);"
    "fmin(@, #);logaddexp(@, #);hypot(@, 2 + sin(#));arctan2(@, 2 + sin(#));(2 + sin(@)) ** cos(#);"
    "copysign(@, # + 0.37);where(@ > #, @, 2 * #);where(@ > 0.1, # / @, #);@ * (# > 0.1);"
    "where(@ != 0, #, 0);where(# > 0.1, @ * log(#), 0);(@ + 0.37) % (2 + sin(#));(@ - #) ** 2;"
    "fmax(@, log(# - 0.1));ref_either(@, #);ref_gate(@, #);ref_peak(@, #)"
).split(";")


class Step(NamedTuple):
    text: str | None
    numpy: str


def _steps(table):
    """A line has the text, `|` and the NumPy code. With no `|`, text cannot say it."""
    lines = table.replace("\n    ", " ").strip().splitlines()
    parts = (line.rpartition(" | ") for line in lines)
    return [Step(text or None, numpy) for text, _, numpy in parts]


FAMILIES = {
    "pointwise": _steps("""
y[i,j] = f(A[i,j]) | y = f(A)
y[i] = f(u[i]) | y = f(u)
y = h(s, sum[i](u[i])) | y = h(s, u.sum())
y[i,j] = h(A[i,j], B[i,j]) | y = h(A, B)
y[i,j] = h(A[i,j], x[j]) | y = h(A, x)
y[i,j] = h(u[i], A[i,j]) | y = h(u[:, None], A)
y[i,j] = h(u[i], x[j]) | y = h(u[:, None], x)
y[i,j] = h(A[i,j], s) | y = h(A, s)
y[i] = h(u[i], v[i]) | y = h(u, v)
y[i,j,k] = h(T[i,j,k], U[i,k]) | y = h(T, U[:, None])
y[i,j] = A[i,j] * B[i,j] * C[i,j] + x[j] + u[i] | y = A * B * C + x + u[:, None]
y[i,j] = max(A[i,j], B[i,j], C[i,j]) | y = np.stack([A, B, C]).max(0)
y[i,j] = where(M[i,j], f(A[i,j]), B[i,j]) | y = where(M, f(A), B)
y[i,j] = where(isfinite(N[i,j]), h(N[i,j], A[i,j]), 0) | y = where(np.isfinite(N), h(N, A), 0)
y[i,j] = where(isfinite(N[i,j]), N[i,j] * x[j], u[i]) | y = where(np.isfinite(N), N * x, u[:, None])
y[i,j] = A[i,j] * (i < j) | y = np.triu(A, 1)
y[i] = narrow(f(u[i])) * v[i] | y = narrow(f(u)) * v
y[i,j] = h(A[i,j], stop_gradient(f(A[i,j]))) | y = h(A, stop_gradient(f(A)))
y[i] = u[i] * stop_gradient(sum[j](A[i,j])) + v[i] | y = u * stop_gradient(A.sum(1)) + v
y = np.clip(A, -0.4, 0.7) + np.nan_to_num(N, posinf=1, neginf=-1)
"""),
    "aggregates": _steps("""
y[i] = sum[j](A[i,j] * x[j]) | y = A @ x
y[j] = sum[i](A[i,j] * f(u[i])) | y = f(u) @ A
y[i,k] = sum[j](A[i,j] * V[j,k]) | y = A @ V
y[i,j] = sum[k](U[i,k] * V[j,k]) | y = U @ V.T
y[i,l] = sum[j](A[i,j] * A[l,j]) | y = A @ A.T
y[i,k] = sum[j](T[i,j,k] * V[j,k]) | y = (T * V).sum(1)
y = sum[i,j,k](A[i,j] * V[j,k] * U[i,k]) | y = ((A @ V) * U).sum()
y[j] = sum[i](f(A[i,j])) | y = f(A).sum(0)
y[i] = prod[j](sin(A[i,j])) | y = sin(A).prod(1)
y[j] = prod[i](1 + 0.3 * sin(A[i,j])) | y = (1 + 0.3 * sin(A)).prod(0)
y = prod[i](u[i]) | y = u.prod()
y[j] = prod[i](A[i,j]) | y = A.prod(0)
y[k] = prod[i,j](cos(T[i,j,k])) | y = cos(T).prod((0, 1))
y[i] = max[j](f(A[i,j])) | y = f(A).max(1)
y[j] = min[i](h(A[i,j], u[i])) | y = h(A, u[:, None]).min(0)
y = max[i,j](A[i,j]) | y = A.max()
y[i,k] = max[j](A[i,j] * V[j,k]) | y = (A[:, :, None] * V).max(1)
y[i] = max[j](sum[k](U[i,k] * V[j,k])) | y = (U @ V.T).max(1)
y[i] = ref_either[j](0.5 * sin(A[i,j])) | y = 1 - (1 - 0.5 * sin(A)).prod(1)
y[i] = sqrt(sum[j](P[i,j] ** 2)) | y = np.linalg.norm(P, axis=1)
a[i] = sum[j](N[i,j] * sigmoid(x[j])); y[i] = where(isfinite(a[i]), a[i], 0)
    | a = (N * sigmoid(x)).sum(1); y = where(np.isfinite(a), a, 0)
a[i] = max[j](h(N[i,j], x[j])); y[i] = where(all[j](isfinite(N[i,j])), a[i], 0)
    | y = where(np.isfinite(N).all(1), h(N, x).max(1), 0)
a[i] = prod[j](sin(N[i,j]) * x[j]); y[i] = where(all[j](isfinite(N[i,j])), a[i], 0)
    | y = where(np.isfinite(N).all(1), (sin(N) * x).prod(1), 0)
a[j] = x[j] + e[j]; b = sum[i](sin(sum[j](A[i,j] * a[j]))); y[j] = grad(b, a)[j]
    | a = x + e; y = slope(lambda a: sin(A @ a).sum(), a, cos(A @ a) @ A)
y = A.var(0) + B.mean(0)
"""),
    "masks": _steps("""
a[i,j] = 1 + sum[k](U[i,k] ** 2 * V[j,k] ** 2); y[i,j] = S[i,j] * log(a[i,j])
    | y = S * log(1 + U**2 @ (V**2).T)
a[i,j] = sum[k](U[i,k] * V[j,k]); y[i,j] = S[i,j] * f(a[i,j]) + M[i,j] * a[i,j]
    | a = U @ V.T; y = S * f(a) + M * a
a[i,j] = sum[k](U[i,k] * V[j,k]); y = sum[i,j]((S[i,j] - a[i,j]) ** 2)
    | y = ((S - U @ V.T) ** 2).sum()
a[i,j] = sum[k](U[i,k] * V[j,k]); y[i] = sum[j](where(M[i,j], h(a[i,j], A[i,j]), 0))
    | y = where(M, h(U @ V.T, A), 0).sum(1)
a[i,j] = where(M[i,j], sum[k](U[i,k] * V[j,k]), -inf); b[i] = max[j](a[i,j]);
    c[i,j] = where(M[i,j], exp(a[i,j] - b[i]), 0); d[i] = sum[j](c[i,j]);
    y[i,j] = where(M[i,j], c[i,j] / d[i], 0)
    | a = where(M, U @ V.T, -inf); c = where(M, exp(a - a.max(1, keepdims=True)), 0);
    y = where(M, c / c.sum(1, keepdims=True), 0)
a[i,j] = exp(where(M[i,j], sin(A[i,j]), -inf)); y[i,j] = a[i,j] / (0.1 + sum[l](a[i,l]))
    | a = exp(where(M, sin(A), -inf)); y = a / (0.1 + a.sum(1, keepdims=True))
a[i,j] = exp(A[i,j] - max[l](A[i,l])); y[i,j] = a[i,j] / sum[l](a[i,l])
    | a = exp(A - A.max(1, keepdims=True)); y = a / a.sum(1, keepdims=True)
y[i,j] = S[i,j] * h(u[i], x[j]) | y = S * h(u[:, None], x)
y[i,j] = S[i,j] / (2 + sin(A[i,j])) | y = S / (2 + sin(A))
y[i,j] = sqrt(P[i,j]) * x[j] | y = sqrt(P) * x
y[i,j] = P[i,j] ** (1 + sigmoid(s)) | y = P ** (1 + sigmoid(s))
y[i,j] = where(P[i,j] > 0, P[i,j] * log(P[i,j]), 0) | y = where(P > 0, P * log(P), 0)
y[i,j] = where(P[i,j] > 0, P[i,j] / sum[l](P[i,l]), 0)
    | y = where(P > 0, P / P.sum(1, keepdims=True), 0)
y[i,k] = sum[j]((S[i,j] - x[j]) * V[j,k]) | y = (S - x) @ V
y[i] = sum[j](f(S[i,j] - u[i])) | y = f(S - u[:, None]).sum(1)
y[i,l] = R[i,l] * sum[m](R[i,m] * Q[m,l]) | y = R * (R @ Q)
y[j] = min(x[j], min[i](u[i] + W[i,j])) | y = minimum(x, (u[:, None] + W).min(0))
y[i,j] = exp(-W[i,j]) * f(A[i,j]) | y = exp(-W) * f(A)
y[i,j] = min(W[i,j], A[i,j]) | y = minimum(W, A)
a[i,j] = min[l](G[i,l] + W[l,j]); y[i,j] = where(a[i,j] < inf, a[i,j], 0)
    | a = (G[:, :, None] + W).min(1); y = where(a < inf, a, 0)
"""),
    "moves": _steps("""
y[j,i] = A[i,j] | y = A.T
y[k,i,j] = T[i,j,k] | y = T.transpose(2, 0, 1)
y[i] = Q[i,i] | y = np.diagonal(Q)
y[i,l] = h(Q[i,l], Q[l,i]) | y = h(Q, Q.T)
y[i,l] = where(i == l, u[i], 0) * v[l] | y = np.diag(u) * v
y[j] = A[-1,j] | y = A[-1]
y = A[0,-1] * s | y = A[0, -1] * s
y[j] = A[t % I,j] | y = A[t % I]
y[i,j] = A[1:,::2][i,j] | y = A[1:, ::2]
y[i,j] = A[::-1,:][i,j] * B[i,j] | y = A[::-1] * B
y[i,j] = A[:,::-2][i,j] | y = A[:, ::-2]
y[i] = u[1:][i] - u[:-1][i] | y = np.diff(u)
y[i] = Q[1:,:-1][i,i] | y = np.diagonal(Q, -1)
y[k,j] = A[p[k],j] | y = A[p]
y[i,k] = A[i,r[k]] | y = A[:, r]
y[k] = A[p[k],r[k]] | y = A[p, r]
y[k,l] = A[p[k],r[l]] | y = A[p[:, None], r]
y[k] = Q[p[k],p[k]] | y = Q[p, p]
y[i,k] = A[i,q[i,k]] | y = np.take_along_axis(A, q, 1)
y[i,k] = x[q[i,k]] | y = x[q]
y[k,j] = T[p[k],j,k] | y = T[p, :, np.arange(K)]
y[i] = x[argmax[j](P[i,j])] | y = x[P.argmax(1)]
y[k] = z[k] + sum[i]((g[i] == k) * u[i])
    | y = z + ((g[:, None] == np.arange(K)) * u[:, None]).sum(0)
y[k,j] = z[k] * sum[i]((g[i] == k) * A[i,j]) | y = z[:, None] * ((np.arange(K)[:, None] == g) @ A)
y[k] = max(z[k], max[i](where(g[i] == k, u[i], -inf)))
    | y = maximum(z, where(g[:, None] == np.arange(K), u[:, None], -inf).max(0))
a[k,j] = sin(N[p[k],j] + x[j]); y[k,j] = where(isfinite(a[k,j]), a[k,j], 0)
    | a = sin(N + x)[p]; y = where(np.isfinite(a), a, 0)
a[i,j] = W[i,j] + x[j]; y[k,j] = min(a[p[k],j], 1) | y = minimum((W + x)[p], 1)
y = A.reshape(J, I)
y = A.T.ravel()
y = T.reshape(I * J, K)
y = A.reshape(1, I, J)
y = np.concatenate([A, U], 1)
y = np.concatenate([S, f(A), S])
y = np.concatenate([u, x, u])
y = np.stack([u, v])
y = np.roll(A, 1, 1)
y = np.pad(A, 1)
y = np.repeat(u, 2) * np.tile(v, 2)
y = np.broadcast_to(x, (I, J))
"""),
    "sweeps": _steps("""
y[i,j] = cumsum[j](A[i,j]) | y = np.cumsum(A, 1)
y[i,j] = cumsum[i](f(A[i,j])) * S[i,j] | y = np.cumsum(f(A), 0) * S
y[i,j] = where(P[i,j] != 0, cumsum[j](P[i,j]), 0) | y = where(P != 0, np.cumsum(P, 1), 0)
y[i,j] = cumsum[j](S[i,j] * x[j]) * S[i,j] | y = np.cumsum(S * x, 1) * S
y[i] = cumsum[i](u[i]) | y = np.cumsum(u)
y[i,j] = cumprod[j](sin(A[i,j])) | y = np.cumprod(sin(A), 1)
y[i,j] = cumprod[i](cos(A[i,j])) | y = np.cumprod(cos(A), 0)
y[i] = cumprod[i](u[i]) | y = np.cumprod(u)
y[i,j] = top[j](A[i,j], 2) | y = keep(A, 2, 1, True)
y[i,j] = bottom[i](f(A[i,j]), 1) | y = keep(f(A), 1, 0, False)
y[i,j] = top[j](sum[k](U[i,k] * V[j,k]), 3) | y = keep(U @ V.T, 3, 1, True)
a[i,j] = cumsum[j](sin(N[i,j] + x[j])); y[i,j] = where(isfinite(a[i,j]), a[i,j], 0)
    | a = np.cumsum(sin(N + x), 1); y = where(np.isfinite(a), a, 0)
a[i,j] = cumprod[j](cos(N[i,j] + x[j])); y[i,j] = where(isfinite(a[i,j]), a[i,j], 0)
    | a = np.cumprod(cos(N + x), 1); y = where(np.isfinite(a), a, 0)
a = np.minimum.accumulate(W + x, 1); y = where(a < inf, a, 0)
a = np.sort(N + x, 1); y = where(np.isfinite(a), a, 0)
y = best(A, 2)
y = np.sort(A, 1)
y = np.sort(f(A), 0)
y = np.sort(u)
y = np.median(A, 1)
y = np.maximum.accumulate(A, 1)
y = np.minimum.accumulate(u)
"""),
    "solves": _steps("""
y[l] = solve[i,l](sin(Q[i,l]) / (I + 1) + (i == l), u[i]) | y = solve(sin(Q) / (I + 1) + eye(I), u)
y[l,k] = solve[i,l](sin(R[i,l]) / (I + 1) + (i == l), U[i,k])
    | y = solve(sin(R) / (I + 1) + eye(I), U)
y[l] = solve[i,l](sum[j](S[i,j] * S[l,j]) + (i == l), u[i]) | y = solve(S @ S.T + eye(I), u)
y[i,l] = solve[k,l](sum[j](P[i,j] * V[j,k] * V[j,l]) + (k == l), U[i,k])
    | y = solve((P[:, None] * V.T) @ V + eye(K), U[:, :, None])[:, :, 0]
y = iterate(S @ S.T + eye(I), u, "cg")
y = iterate(sin(R) / (I + 1) + eye(I), u, "gmres")
y = np.linalg.inv(sin(Q) / (I + 1) + eye(I))
y = np.linalg.lstsq(np.concatenate([A, eye(J)]), np.concatenate([u, x]))[0]
y = np.linalg.lstsq(np.concatenate([A, eye(I)], 1), u)[0]
y = fixpoint(lambda d: minimum(d, (d[:, None] + G).min(0)), wide(3 * u))
"""),
}
