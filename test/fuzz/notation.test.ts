import { expect, test } from 'vitest';
import { compile, einsum, plan } from '../../src/index.js';
import { input } from '../../src/ir/build.js';
import { indicesOf, volume } from '../../src/ir/index-map.js';
import { buildEinsum } from '../../src/ir/notation/einsum.js';
import { printSpec } from '../../src/ir/notation/print.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { nodesOf } from '../../src/ir/program.js';
import { hinted, product } from '../../src/ir/size.js';
import { buildModule } from '../../src/runtime/standalone/build.js';
import { comparerFor } from '../../src/testing/compare.js';
import { samplesFor, sampleValues } from '../../src/testing/samples.js';
import { fixture, pattern } from '../fixtures/cases.js';
import { programOf, run } from '../ir/support.js';
import { expectClose } from '../support/tensors.js';
import { fuzz } from './support.js';

const STATEMENTS = fixture('v1/notation.tn')
  .toString()
  .replace(/#.*/g, '')
  .split(/\n+(?! )/)
  .filter(Boolean);

/** Whether the reference would be quick. */
function isSmall(program): boolean {
  const work = (node) =>
    node.kind === 'contract' ? volume(indicesOf([...node.result, ...node.operands.flatMap(({ axes }) => axes)])) : 0;
  return [...program.inputs, ...nodesOf(program)].every((node) =>
    [product(node.shape), work(node), ...node.shape].every((size) => hinted(size) <= 5000),
  );
}

/** The declarations and one result, with one of them changed. */
function drawSpec(dice): string {
  const result = dice.pick(STATEMENTS.filter((text) => /^(output|update)/.test(text)));
  const before = STATEMENTS.slice(0, STATEMENTS.indexOf(result));
  const lines = [...before.filter((text) => !/^(output(?! da)|update)/.test(text)), result];
  const at = dice.below(3) === 0 ? dice.below(lines.length) : lines.length - 1;
  return lines.with(at, dice.text(lines[at])).join('\n');
}

async function expectAgreement(spec: string, program): Promise<void> {
  const sample = { program, seed: 1, dims: new Map([['n', 3]]) };
  const samples = sampleValues(program, sample);
  const [inputs, params, state] = ['input', 'param', 'state'].map((role) => samplesFor(program, samples, role));
  const kernel = await compile(spec, { params, state });
  const outputs = kernel.runSync(inputs);
  expect(comparerFor({ ...sample, samples })(outputs, await kernel.getState()).problem).toBeUndefined();
}

test('a mutated spec is refused, or prints, compiles for both targets and agrees with the reference', () =>
  fuzz(150, drawSpec, async (spec) => {
    const program = parseSpec(spec);
    expect(() => parseSpec(printSpec(program))).not.toThrow();
    if (isSmall(program)) await expectAgreement(spec, program);
    else buildModule(program, { target: 'wasm' }, () => '');
    buildModule(parseSpec(spec.replaceAll('f64', 'f32')), { target: 'wgsl' }, () => '');
  }));

function tryEinsum({ expression, shapes, sizes }): void {
  const inputs = shapes.map((shape, at) => input(`${at}`, shape));
  const program = programOf(inputs, [buildEinsum(expression, inputs, sizes)]);
  String(plan(expression, shapes, { sizes }));
  if (!isSmall(program)) return;
  const operands = shapes.map((shape) => pattern(shape));
  const [expected] = run(program, new Map(operands.map(({ data }, at) => [`${at}`, data])));
  expectClose(einsum(expression, ...operands, { sizes }), expected);
}

const shapesOf = (text: string): number[][] => text.split(' ').map((shape) => [...shape].map(Number));

test('so is a letter string', () => {
  const seeds = ['ij,jk->ik 23 32', '...ij,...j 2133 43', 'ii,i...->...i 22 12', 'αβ,βγ,γα 22 22 22', 'i,j,k 0 1 2'];
  const draw = (dice) => {
    const [, text, shapes] = /(\S+) (.*)/.exec(dice.pick(seeds)) as string[];
    const other = () => dice.pick([...'iijjkαİ, 1.…→\u0301\u200B\uD800', '...', '->']);
    return { expression: dice.edit(text.match(/\.{3}|->|./g), other).join(''), shapes: shapesOf(shapes) };
  };
  return fuzz(200, draw, tryEinsum);
});

test('so is a bracket string', () => {
  const seeds = [
    ['[b, (r c)], [c, o] -> [b, (o r)]', '26 32'],
    ['[2*h + p - 1, c], [p, c] -> [h]', '72 32'],
    ['[(i - j) % 4], [j] -> [size(i) - 1 - i, 2*j + 1 : 9]', '4 4'],
    ['[i, i + k], [k, 0]', '35 21'],
  ];
  const draw = (dice) => {
    const [text, shapes] = dice.pick(seeds);
    const sizes = dice.below(8) === 0 ? dice.json({ [dice.pick('cihk')]: 2 }) : undefined;
    return { expression: dice.text(text), shapes: shapesOf(shapes), sizes };
  };
  return fuzz(300, draw, tryEinsum);
});

test('so is a list of labels', () => {
  const draw = (dice) => {
    const expression = dice.json({ inputs: [[0, 1], [1, 'a'], ['a']], output: [0, 'a'] });
    return { expression, shapes: shapesOf('22 22 2'), sizes: dice.pick([undefined, { x: 3 }, { 2: 3 }]) };
  };
  return fuzz(150, draw, tryEinsum);
});
