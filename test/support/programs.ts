/** Specs that reach what small random networks seldom do: tiles, blocks, packing, chains and split sums. */
import fc from 'fast-check';

const among = (...values) => fc.constantFrom(...values);
const order = (...indices) =>
  fc.shuffledSubarray(indices, { minLength: indices.length }).map((list) => list.join(', '));

/** Batched products whose axes lie in any order, with sides around the edges of tiles. */
export const products = fc
  .record({
    sizes: fc.tuple(
      among(1, 2, 3),
      among(1, 3, 4),
      among(6, 8, 13, 31, 64, 67),
      among(7, 8, 12, 33, 64, 68),
      among(6, 16, 17, 100, 600, 1100),
    ),
    axes: fc.tuple(order('b', 'h', 'i', 'k'), order('b', 'k', 'j'), order('b', 'h', 'i', 'j')),
    role: among('input', 'input', 'param', 'param', 'f16', 'i8', 'i6', 'i4'),
    open: among('=', '=', '~'),
    isFused: fc.boolean(),
  })
  .map(({ sizes: [b, h, i, j, k], axes: [left, right, result], role, open, isFused }) => {
    const product = isFused ? `relu(tanh(x[${left}]) * w[${right}] + bias[j])` : `x[${left}] * w[${right}]`;
    return `dim b = ${b}, h = ${h}, i ${open} ${i}, j = ${j}, k ${role === 'input' ? open : '='} ${k}
input x[${left}], bias[j]
${role === 'input' ? role : 'param'} w[${right}]${role.length < 4 ? `: ${role}` : ''}
output y[${result}] = ${product}`;
  });

/** Each is large enough for its intermediates to be run in blocks, or for its sums to be split. */
export const LARGE = {
  'a chain of mode products': `dim n = 67, i = 16, j = 16, k = 16, p = 16, q = 16, r = 16
input x[n, i, j, k]
param a[i, p], b[j, q], c[k, r]
output y[n, p, q, r] = x[n, i, j, k] * a[i, p] * b[j, q] * c[k, r]`,
  softmax: `dim n = 1009, c = 301
input x[n, c]
let top[n] = max[c](x[n, c])
let e[n, c] = exp(x[n, c] - top[n])
let total[n] = e[n, c]
output y[n, c] = e[n, c] / total[n]`,
  attention: `dim b ~ 2, h = 3, q = 260, k = 200, d = 8
input queries[b, q, h, d], keys[b, k, h, d], values[b, k, h, d]
let e[b, h, q, k] = exp(queries[b, q, h, d] * keys[b, k, h, d])
output total[b, h, q] = e[b, h, q, k]
let weights[b, h, q, k] = e[b, h, q, k] / total[b, h, q]
output y[b, q, h, d] = weights[b, h, q, k] * values[b, k, h, d]`,
  'tiny matrices': `dim n = 30011, i = 3, j = 3, k = 3, l = 3
input a[n, i, j], b[n, j, k], c[n, l, k]
output y[n, i, l] = a[n, i, j] * b[n, j, k] * c[n, l, k]`,
  'long sums and extremes': `dim n ~ 70001, c = 4
input x[n, c], z[c, n]
output columns[c] = x[n, c]
output all[] = x[n, c] * z[c, n]
output top[c] = max[n](z[c, n])
output least[c] = min[n](x[n, c])`,
  'a strided convolution and its gradients': `dim n = 2, h = 14, w = 14, p = 3, q = 3, c = 12, o = 20
input x[n, 2 * h, 2 * w, c]
param k[p, q, c, o]
output y[n, h, w, o] = relu(x[n, 2*h + p - 1, 2*w + q - 1, c] * k[p, q, c, o])
output loss[] = y[n, h, w, o] * y[n, h, w, o]
output dx = grad(loss, x), dk = grad(loss, k)`,
};

/** Sizes that the host derives from an open one, in shapes, in an offset and as the length of a loop. */
export const STRIDED = `dim n ~ 9, m = floor((n + 1) / 2), p = 3, c = 5
input x[n, c]
param k[p]
let y[m, c] = x[2*m + p - size(2*m - n), c] * k[p]
let loss = sum[m, c](square(y[m, c]))
scan ceil(log2(n))
  carry power = 1
  update power = 2 * power
end
output strided = y, dx = grad(loss, x), next = power`;

/** Forward, backward and momentum, through a lookup. */
export const TRAINING = `dim n ~ 8, v = 10, d = 6
input ids[n]: i32, target[n]
state table[v, d], w[d], speed[d]
let error[n] = tanh(table[ids[n], d] * w[d]) - target[n]
output loss[] = error[n] * error[n]
let next[d] = 0.5 * speed[d] + grad(loss, w)[d]
update speed = next
update w[d] = w[d] - 0.05 * next[d]
update table[v, d] = table[v, d] - 0.05 * grad(loss, table)[v, d]`;

/** Names that mean something to JavaScript, to WGSL or to a comment. */
export const ODD_NAMES = `dim fn ~ 3, "loop" = 4, λ = 2
input __proto__[fn, loop], constructor[loop, λ], "a */ b\\n// c"[λ], vec4f[fn]
param class[λ], "é 1"[], sum[], x_1[]
output "@group(9) \\u2028"[fn, λ] = __proto__[fn, loop] * constructor[loop, λ] + "a */ b\\n// c"[λ] * class[λ]
output dims[fn] = vec4f[fn] * "é 1"[] + "sum"[] + x_1[]`;

/** Every function of complex numbers. `wide` is the type of most of the tensors. */
export const complexFunctions = (wide) => `dim i = 3
input z[i]: ${wide}, w[i]: c64, x[i], s[]: c64
const k[i]: ${wide} = [1, complex(0.1, -2), complex(-0, 3)]
output a[i] = sqrt(z[i]) + exp(w[i]) * expm1(z[i]) - log(z[i]) / log1p(w[i]) + k[i] * s
output b[i] = sin(z[i]) * cos(x[i]) + cos(w[i]) + tanh(z[i]) + sigmoid(-z[i]) + pow(z[i], w[i]) + pow(z[i], -2) + sign(z[i])
output c[i] = abs(z[i]) + angle(w[i]) * real(z[i]) + imag(conj(z[i]) / x[i]) + (z[i] == w[i])
output d[i] = where(x[i] < 0, complex(x[i], 2), c64(z[i])) + complex(1, x[i]) * ${wide}(0.1) + where(z[i], s, 1) + c64(i)
`;

/** Products whose vectors take every other element, with ragged ends, and an open size. */
export const COMPLEX_PRODUCTS = `dim m ~ 7, k = 35, n = 37
input a[m, k]: c64, b[k, n]: c64, v[k]: c64
output product[m, n] = a[m, k] * b[k, n]
output column[m] = a[m, k] * v[k]
output squares[m, k] = a[m, k] * conj(a[m, k])
output inner[] = b[k, n] * b[k, n]`;
