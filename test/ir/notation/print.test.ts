import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createRandom } from '../../../src/base/random.js';
import { gradient } from '../../../src/ir/autodiff.js';
import {
  cast,
  constant,
  contract,
  expanded,
  gather,
  input,
  map,
  range,
  reduce,
  scalar,
  scatter,
} from '../../../src/ir/build.js';
import { ARITY, type MapOp } from '../../../src/ir/elementwise.js';
import { affine, group, type Index, type IndexMap, indicesFor, plain, volume } from '../../../src/ir/index-map.js';
import type { Node } from '../../../src/ir/node.js';
import { printSpec } from '../../../src/ir/notation/print.js';
import { parseSpec } from '../../../src/ir/notation/spec.js';
import type { Program } from '../../../src/ir/program.js';
import { simplify } from '../../../src/ir/simplify.js';
import { openSize, plus, type Size, sameShape } from '../../../src/ir/size.js';
import { cases } from '../../support/effort.js';
import { programOf, randomData, run } from '../support.js';

const NAMES = ['i', 'x', 'n', 't1', 'x_1', 'inf', 'sum', 'size', 'dim', '__proto__', 'a b', '', '"\n', 'e\u0301', '0'];
const NUMBERS = [0, -0, 1, -2, 0.1, 1e-40, -3e30, Infinity, -Infinity, Number.NaN];
const OPS = Object.keys(ARITY).filter((op) => op !== 'cast') as Exclude<MapOp, 'cast'>[];

/** A program with every kind of node, built without the notation. */
function randomProgram(seed: number): Program {
  const random = createRandom(seed);
  const pick = <T>(items: readonly T[]): T => items[Math.floor(random() * items.length)];
  const some = <T>(least: number, most: number, item: () => T): T[] =>
    Array.from({ length: least + Math.floor(random() * (most - least + 1)) }, item);
  const n = openSize({ name: pick(NAMES), hint: 2 });
  const sizes: Size[] = [0, 1, 2, 2, 3, 3, n, n, plus(n, 1)];
  const ids = input('ids', [3], 'i32');
  const state = input('a b', [2], 'f32', 'state');
  const inputs = [
    input('x', [n, 3], pick(['f32', 'f64'])),
    ids,
    input('inf', [2, 2], pick(['i8', 'bf16']), 'param'),
    state,
  ];
  const pool: Node[] = [...inputs];

  const freshIndices = (): Index[] => some(1, 3, () => ({ name: pick(NAMES), size: pick(sizes) }));
  const axisOver = (indices: Index[]): IndexMap => {
    const terms = some(0, 2, () => ({ index: pick(indices), coefficient: pick([1, 1, -1, 2, n]) }));
    const general = affine(terms, pick([0, 0, 1, -1, n]), pick([undefined, undefined, 2, plus(n, 1)]));
    return pick([plain(pick(indices)), group(indices), general]);
  };
  const operand = (indices: Index[], node = pick(pool)) => ({ node, axes: node.shape.map(() => axisOver(indices)) });
  const subscripts = (shape: readonly Size[], indices: Index[]) =>
    shape.map((size) => ((size === 2 || size === 3) && random() < 0.7 ? operand(indices, ids) : axisOver(indices)));
  const makers: (() => Node)[] = [
    () => scalar(pick(NUMBERS), pick(['f32', 'f64', 'i32'])),
    () =>
      constant(
        some(9, 9, () => pick(NUMBERS)),
        [3, 3],
        pick(['f32', 'f64', 'i32']),
      ),
    () => range(pick(sizes), pick(['f32', 'f64', 'i32'])),
    () => cast(pick(pool), pick(['f32', 'f64', 'i32'])),
    () => {
      const [op, { shape }] = [pick(OPS), pick(pool)];
      const fitting = pool.filter((node) => node.shape.length === 0 || sameShape(node.shape, shape));
      return map(op, ...some(ARITY[op], ARITY[op], () => (random() < 0.3 ? pick(NUMBERS) : pick(fitting))));
    },
    () => {
      const indices = freshIndices();
      const result = some(0, 2, () => axisOver(indices));
      const shape = result.map(({ terms }) => pick([pick(sizes), volume(terms.map((term) => term.index))]));
      return contract(
        some(1, 3, () => operand(indices)),
        result,
        shape,
      );
    },
    () => {
      const source = pick(pool);
      return reduce(
        pick(['max', 'min']),
        source,
        [...source.shape.keys()].filter(() => random() < 0.6),
      );
    },
    () => {
      const [table, indices] = [pick(pool), freshIndices()];
      return gather(table, subscripts(table.shape, indices), indices);
    },
    () => {
      const source = pick(pool.filter((node) => node.shape.length > 0));
      const [indices, shape] = [indicesFor(source.shape), some(1, 2, () => pick(sizes))];
      return scatter(source, indices, subscripts(shape, indices), shape);
    },
  ];
  for (let step = 0; step < 10; step++) {
    const node = pick(makers)();
    if (random() < 0.4) node.label = pick(NAMES);
    pool.push(node);
  }
  const last = pool[pool.length - 1];
  const loss = contract([{ node: last, axes: indicesFor(last.shape).map(plain) }], []);
  if (loss.dtype !== 'i32') pool.push(...gradient(loss, [inputs[0]]));
  const names = new Set(some(3, 6, () => pick(NAMES)));
  const outputs = [...names].map((name, at) => ({
    name,
    node: expanded(at === 1 ? pool[pool.length - 1] : pick(pool)),
  }));
  return { inputs, outputs, updates: [{ name: state.name, node: pick([state, map('exp', state)]) }] };
}

function expectRoundTrip(program: Program, seed: number): void {
  const text = printSpec(program);
  const parsed = parseSpec(text);
  expect(printSpec(parsed)).toBe(text);
  const ends = ({ inputs, outputs, updates }: Program) => [
    inputs.map(({ name, role, shape, dtype }) => ({ name, role, shape, dtype })),
    [...outputs, ...updates].map(({ name, node }) => [name, node.shape, node.dtype]),
  ];
  expect(ends(parsed)).toEqual(ends(program));
  const data = randomData(program.inputs, seed);
  // A gather that looks nothing up prints as a contraction, which turns -0 into 0.
  const results = (source: Program) => run(source, data).map((tensor) => tensor.data.map((value) => value + 0));
  expect(results(parsed)).toEqual(results(program));
}

test('any program parses back from its print', () => {
  fc.assert(
    fc.property(fc.nat(), (seed) => expectRoundTrip(randomProgram(seed), seed)),
    { numRuns: cases(300) },
  );
});

test('so does a simplified one', () => {
  fc.assert(
    fc.property(fc.nat(), (seed) => expectRoundTrip(simplify(randomProgram(seed)), seed)),
    { numRuns: cases(100) },
  );
});

test('an index used as a value avoids the names of scalars', () => {
  const unused = input('i', []);
  expectRoundTrip(programOf([unused], [range(3, 'f32')]), 0);
});

test('constants keep their exact values', () => {
  fc.assert(
    fc.property(fc.array(fc.oneof(fc.double(), fc.float())), fc.constantFrom('f32', 'f64'), (values, dtype) => {
      const node = constant(values, [values.length], dtype);
      expect(parseSpec(printSpec(programOf([], [node]))).outputs[0].node).toMatchObject({ data: node.data });
    }),
  );
});

test("a print keeps the user's names", () => {
  const body = 'let z[n, h] = x[n, h + p - 1] * k[p]\noutput y[n, h] = z[n, h] + 0.1';
  expect(
    printSpec(parseSpec(`dim n ~ 8, h = 4, p = 3\ninput x[n, h]\nparam k[p]: f16\n${body}`)),
  ).toMatchInlineSnapshot(`
    "dim n ~ 8
    dim i = 3, h = 4, p = 3

    input x[n, 4]
    param k[3]: f16

    let t1[i] = f32(k[i])
    let z[n, h] = x[n, h + p - 1] * t1[p]
    output y[n, h] = z[n, h] + 0.1
    "
  `);
});
