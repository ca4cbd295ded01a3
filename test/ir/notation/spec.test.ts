import { describe, expect, test } from 'vitest';
import { printSpec } from '../../../src/ir/notation/print.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';
import { nodesOf } from '../../../src/ir/program.js';
import { errorOf, runSpec } from '../support.js';

const HEAD = `dim i = 2, j = 2, k = 3
dim n ~ 3
input a[i], b[i], m[i, j], v[n], d[i]: f64, ids[k]: i32
`;
const DATA = { a: [1, 2], b: [3, 5], m: [1, 2, 3, 4], v: [2, 4, 9], d: [1, 2], ids: [1, 0, 1], s: [10, 20] };
const outputOf = (body: string) => parseSpec(HEAD + body).outputs[0].node;

describe('meaning', () => {
  test.each<[string, number[]]>([
    ['output y[i] = m[i, j] * a[j] + b[i]', [8, 16]],
    ['output y[] = m[i, j]', [10]],
    ['output y[] = a[i] * a[i] - b[i] * b[i]', [-29]],
    ['output y[] = (a[i] + b[i]) * a[i]', [18]],
    ['output y[] = abs(a[i] * b[i]) * a[i]', [23]],
    ['output y[i] = relu(m[i, j] * a[j]) * (m[i, j] * b[j])', [65, 319]],
    ['output y[] = (m[i, j] * a[j] - b[i]) * (m[i, j] * a[j] - b[i])', [40]],
    ['output y[i, j] = a[j] + m[j, i]', [2, 5, 3, 6]],
    ['output y[i, j] = a[i]', [1, 1, 2, 2]],
    ['output y[i] = -a[i] * 2 - -1', [-1, -3]],
    ['output y[] = b[i] / a[i]', [5.5]],
    ['output y[i] = b[i] / sum[i](b[i])', [0.375, 0.625]],
    ['output y[i] = m[i, j] / a[i] / 2', [1.5, 1.75]],
    ['output y[] = v[n] / size(n)', [5]],
    ['output y = size(2*n*n + k)', [21]],
    ['output y[n] = n * v[n]', [0, 4, 18]],
    ['output y[i, j] = where(j <= i, m[i, j], -inf)', [1, -Infinity, 3, 4]],
    ['output y[j] = max[i](m[i, j]) + min[i, j](m[i, j])', [4, 5]],
    ['output y[i] = sum[k](a[i])', [3, 6]],
    ['output y = i32(min[n](where(v[n] == max[n](v[n]), n, inf)))', [2]],
    ['output y[i] = pow(b[i], 2) + clamp(a[i], 1.5, 9)', [10.5, 27]],
    ['output y[i] = i32(-b[i] / 2)', [-1, -2]],
    ['output y[i] = d[i] * 0.1', [0.1, 0.2]],
    ['output y[i] = d[i] * sqrt(2)', [Math.SQRT2, 2 * Math.SQRT2]],
    ['output y[n] = v[n - 1] + v[(n + 1) % n]', [4, 11, 6]],
    ['output y[n] = v[size(n) - 1 - n]', [9, 4, 2]],
    ['output y[i] = a[i] + v[2]', [10, 11]],
    ['output y[(j i)] = m[i, j]', [1, 3, 2, 4]],
    ['output y[2*i + 1 : 5] = a[i]', [0, 1, 0, 2, 0]],
    ['output y[k, j] = m[ids[k], j]', [3, 4, 1, 2, 3, 4]],
    ['output y[k] = b[ids[ids[k]]]', [3, 5, 3]],
    ['output y[k] = b[i32(1 - ids[k])]', [3, 5, 3]],
    ['output y[] = b[ids[k]]', [13]],
    ['output y[ids[k] : 3] = 1', [1, 2, 0]],
    ['output y[ids[k] : 2, i] = k * a[i]', [1, 2, 2, 4]],
    ['const c[2, 2] = [[1, -inf], [nan, 4]]\noutput y = c', [1, -Infinity, Number.NaN, 4]],
    ['const c[i, 2]: i32 = [1, 2,\n 3, 4,]\nconst e[] = 2\noutput y[i] = c[i, i] * e', [2, 8]],
    ['let loss[] = a[i] * a[i] * b[i]\noutput y = grad(loss, a)', [6, 20]],
    ['state s[i]\nlet loss[] = s[i] * b[i]\nupdate s[i] = s[i] - 2 * grad(loss, s)[i]', [4, 10]],
    ['state s[i]\nupdate s[i] = 0', [0, 0]],
    ['state s[i]\nupdate s[ids[k]] = 1', [1, 2]],
    ['output a[i] = 2 * a[i]\noutput y = a', [1, 2]],
    ['dim p = n, q = p - 1\noutput y[q] = v[q + 1] - v[q + 0]', [2, 5]],
  ])('%s', (body, expected) => {
    expect(runSpec(HEAD + body, DATA)).toEqual(expected);
    expect(runSpec(printSpec(parseSpec(HEAD + body)), DATA)).toEqual(expected);
  });

  test.each([
    ['output y[i] = a[i] * (i / size(n))', 'f32'],
    ['output y[k, i] = a[i] * (ids[k] == i)', 'f32'],
    ['output y[i] = a[i] + d[i]', 'f64'],
    ['output y[k] = ids[k] + 1', 'f64'],
    ['output y[k] = ids[2 - k]', 'i32'],
    ['param w[i]: i4\noutput y[i] = w[i]', 'f32'],
  ])('%s is %s', (body, dtype) => expect(outputOf(body).dtype).toBe(dtype));

  test('a product is one labelled contraction', () => {
    expect(outputOf('output y[j] = a[i] * m[i, j] * b[j] * 2')).toMatchObject({ label: 'y', operands: { length: 4 } });
  });

  test('the gradients of one loss share a backward pass', () => {
    const { outputs } = parseSpec(
      `${HEAD}let loss = sum[i](sin(a[i] + b[i]))\noutput p = grad(loss, a), q = grad(loss, b)`,
    );
    expect(outputs[0].node).toBe(outputs[1].node);
  });

  test('odd names and pasted text are accepted', () => {
    const text =
      '\uFEFFdim\u00A0constructor = 2\r\nconst __proto__[2] = [1, 2] # note\r\noutput "größe/0"[] = __proto__[constructor] × 2';
    expect(runSpec(text)).toEqual([6]);
  });

  test('long specs do not exhaust the stack', () => {
    const chain = Array.from({ length: 4000 }, (_, at) => `let x${at + 1}[i] = x${at}[i] + a[i]`).join('\n');
    const program = parseSpec(`${HEAD}let x0 = a\n${chain}\nlet loss[] = x4000[i]\noutput y = grad(loss, a)`);
    expect(nodesOf(parseSpec(printSpec(program))).length).toBeGreaterThan(4000);
  }, 30_000);
});

describe('errors', () => {
  test('show the line, the column and a caret', () => {
    const error = errorOf(() => parseSpec('dim i = 2\ninput bias[i]\noutput y[i] = bais[i]'));
    expect(error).toMatchObject({ code: 'name', position: { line: 3, column: 15 } });
    expect(error.message.split('\n')).toEqual([
      "Line 3, column 15: There is no tensor 'bais'. Did you mean 'bias'?",
      '  output y[i] = bais[i]',
      '                ^',
    ]);
  });

  test.each([
    ['', 'syntax', 'at least one output'],
    ['ouput y = a', 'syntax', "Did you mean 'output'?"],
    ['output y[] = exp(a[i])', 'syntax', 'sum[i](...)'],
    ['output y[] = exp(a[i] / b[i])', 'syntax', 'sum[i](...)'],
    ['output y[i] = a[i] / b[j]', 'syntax', 'sum[j](...)'],
    ['output y[] = max[i](m[i, j])', 'syntax', 'sum[j](...)'],
    ['output y = a[i] * b[i]', 'syntax', 'y[]'],
    ['output y[i] = a[i] b[i]', 'syntax', 'the end of the line'],
    ['output y[i] = relu(a[i]\noutput z = a', 'syntax', 'never closed'],
    ['output y[i] = max(a[i], 0)', 'syntax', 'maximum(a, b)'],
    ['output y[i] = rleu(a[i])', 'name', "Did you mean 'relu'?"],
    ['output y[i] = toString(a[i])', 'name', 'no function'],
    ['output y[row] = 1', 'name', "no dim 'row'"],
    ['output y[k] = a[ids]', 'name', 'ids[...]'],
    ['input a[i]', 'name', 'declared twice'],
    ['dim i = 4', 'name', 'declared twice'],
    ['output y = a, y = a', 'name', 'declared twice'],
    ['update a = b', 'name', 'Only a state'],
    ['output y[i] = relu(a[i], 1)', 'argument', 'takes 1 argument'],
    ['output y[i] = m[i]', 'shape', "'m' has 2 axes"],
    ['output y[i] = a + 1', 'shape', 'needs indices'],
    ['output y[k] = a[k]', 'shape', "'k' has size 3, but axis 0 of 'a' has size 2"],
    ['output y[ids[k]] = 1', 'shape', 'needs a size'],
    ['output y = grad(a, b)', 'shape', 'needs a scalar'],
    ['state s[k]\nupdate s = a', 'shape', 'has shape [3]'],
    ['const c[2, 2] = [1, 2, 3]', 'shape', 'needs 4 values'],
    ['const c[2, 2] = [[1, 2], [3]]', 'shape', 'needs 2 values'],
    ['const c[n] = [1]', 'shape', 'open dim'],
    ['dim q = k / 2', 'shape', 'not a multiple'],
    ['dim q ~ 2\nparam w[q]\noutput y = w', 'shape', "'q' does not follow"],
    ['dim q ~ 2\ninput w[q * q]\noutput y = w', 'shape', "'q' does not follow"],
    ['dim q ~ 2\noutput y[i] = a[i + size(q)]', 'shape', "'q' does not follow"],
    ['output y[i] = a[b[i]]', 'dtype', 'must be i32'],
    ['input w[i]: f16', 'dtype', 'Only a param'],
    ['input w[i]: float', 'dtype', 'no type'],
    ['const c[1]: i32 = [0.5]', 'dtype', 'cannot hold'],
    ['let loss[] = a[i]\noutput y = grad(loss, ids)', 'dtype', 'Only floats'],
  ])('case %#', (body, code, message) => {
    const error = errorOf(() => parseSpec(HEAD + body));
    expect(error.message).toContain(message);
    expect(error).toMatchObject({ code, position: expect.anything() });
  });
});
