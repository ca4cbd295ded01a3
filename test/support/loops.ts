/** Specs with loops and semirings, which every back end must run as the reference does. */

/** A recurrent layer with an open length, and its gradients. */
export const RECURRENT = `dim t ~ 5, b = 3, i = 4, h = 6, g = 6
input xs[t, b, i], start[b, h]
param w[i, h], u[g, h]
scan t
  carry state = start
  each x = xs
  stack ys[b, h] = tanh(x[b, i] * w[i, h] + state[b, g] * u[g, h])
  update state = ys
end
output loss[] = sum[t, b, h](ys[t, b, h] * ys[t, b, h]) + sum[b, h](state[b, h])
output last = state
output dxs = grad(loss, xs), dstart = grad(loss, start), dw = grad(loss, w), du = grad(loss, u)`;

export const LOOPS = {
  'a recurrent layer and its gradients': RECURRENT,
  'carries that trade places, backwards': `dim t ~ 4, i = 9
input xs[t, i], zs[t]
scan t backwards
  carry a[i] = 1, b[i] = i
  each x = xs, z = zs
  stack old = a, mixed[i] = a[8 - i] * z, same = x
  update a = b, b[i] = a[i] + b[8 - i] * x[i]
end
output a = a, b = b, old = old, mixed = mixed, same = same`,
  'a loop in a loop': `dim t ~ 3, s = 4, i = 5, j = 5
input xs[t, s, i], m[i, j]
scan t
  carry outer[i] = 0.5
  each rows = xs
  scan s backwards
    carry inner = outer
    each row = rows
    stack seen[i] = sin(inner[j] * m[j, i]) + row[i] * outer[i]
    update inner = seen
  end
  stack all = seen
  update outer[i] = inner[i] + seen[1, i]
end
output y[] = all[t, s, i] * xs[t, s, i]
output dm = grad(y, m), dxs = grad(y, xs)`,
  'integer carries, and lookups': `dim t ~ 6, v = 7, d = 3
input ids[t]: i32, first[]: i32, moves[v, v]: i32, table[v, d]
scan t
  carry at = first, sum[d] = 0
  each id = ids
  stack path = at
  update at[] = moves[at[], id[]], sum[d] = sum[d] * 0.5 + table[at[], d] * table[id[], d]
end
output path = path, y[] = sum[d] * sum[d]
output dtable = grad(y, table)`,
  'a loop on params alone, and a stored weight': `dim n ~ 3, i = 8, j = 8
input x[n, i]
param a[i, j], v[i], q[i, j]: i8
scan 8
  carry power = v
  stack krylov = power
  update power[i] = a[i, j] * power[j] * 0.5
end
scan 3
  carry h[n, j] = x[n, i] * krylov[i, j]
  update h[n, j] = sin(h[n, i] * q[i, j] / 512)
end
output y = h`,
  'state that a loop updates': `dim t ~ 4, i = 5
input xs[t, i]
state memory[i]
scan t
  carry m = memory
  each x = xs
  update m[i] = 0.5 * m[i] + x[i] * memory[i]
end
update memory = m
output before = memory`,
  'complex carries, and complex work between real ones': `dim t ~ 4, i = 3, j = 3
input turns[t, i]: c64, u[i, j]: c64, start[i]
scan t
  carry z[i] = c64(start[i]), size[] = 0
  each turn = turns
  stack zs[j] = z[i] * u[i, j] * turn[j]
  update z = zs, size[] = size + sum[j](abs(zs[j]))
end
output zs = zs, size = size, du = grad(size, u)`,
  'the forward algorithm of a hidden Markov model': `dim t ~ 4, b = 12, i = 24, j = 24
input emissions[t, b, j], transitions[i, j]
scan t
  carry alpha[b, j] = 0
  each e = emissions
  update alpha[b, j] = logSumExp[i](alpha[b, i] + transitions[i, j] + e[b, j])
end
output y[] = sum[b](logSumExp[j](alpha[b, j]))
output posterior = grad(y, emissions), counts = grad(y, transitions)`,
};

/** Large enough for tiles, with ragged edges, and with a long sum. */
export const SEMIRING_PRODUCTS = `dim i = 19, j ~ 1100, k = 21, l = 5
input a[i, j], b[j, k], c[k, l]
output most[i, l] = maxPlus[j, k](a[i, j] + b[j, k] + c[k, l])
output least[i, k] = minPlus[j](a[i, j] - b[j, k])
output likeliest[i, k] = maxTimes[j](abs(a[i, j]) * abs(b[j, k]))
output near[i, k] = logSumExp[j](a[i, j] + b[j, k])
output far[i, k] = logSumExp[j](2000 * a[i, j] + 2000 * b[j, k])`;
