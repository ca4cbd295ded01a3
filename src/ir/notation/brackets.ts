/** Bracket strings: `[batch, (row col)], [col, out] -> [batch, row, out]`. */

import { suggestion } from '../../base/errors.js';
import { contract } from '../build.js';
import type { Node } from '../node.js';
import { type IndexOf, readAxis, writtenAxis } from './index-expression.js';
import { inferSizes, namesIn } from './infer-sizes.js';
import { checkOperandCount, type GivenSizes, IndexTable, implicitOutput, rankError } from './labels.js';
import { Parser } from './parser.js';
import { fail } from './source.js';
import type { Name, Syntax } from './syntax.js';

function parseBrackets(text: string): { inputs: Syntax[][]; output?: Syntax[] } {
  const parser = new Parser(text);
  const list = (): Syntax[] => {
    const subscripts = parser.subscripts();
    if (parser.token.kind === 'newline') parser.advance();
    return subscripts;
  };
  const inputs = parser.separated(list);
  const output = parser.accept('->') ? list() : undefined;
  if (parser.token.kind !== 'end') parser.expected(output ? 'the end' : "',' or '->'");
  return { inputs, output };
}

function implicitResult(names: readonly Name[]): Name[] {
  const byName = new Map(names.map((name) => [name.name, name]));
  return implicitOutput(names.map(({ name }) => name)).map((name) => byName.get(name) as Name);
}

export function buildFromBrackets(text: string, operands: readonly Node[], sizes: GivenSizes): Node {
  const { inputs, output } = parseBrackets(text);
  checkOperandCount(inputs.length, operands);
  const table = new IndexTable();
  const reads = operands.map((node, k) => {
    if (inputs[k].length !== node.shape.length) throw rankError(k, node, inputs[k].length);
    return inputs[k].map((syntax, at) => {
      if (syntax.kind === 'name') table.bind(syntax.name, node.shape[at], `operand ${k}`);
      return { syntax, size: node.shape[at], what: `axis ${at} of operand ${k}`, ...namesIn(syntax) };
    });
  });
  const all = reads.flat();
  const result = output ?? implicitResult(all.flatMap((read) => read.indices));
  const labelsIn = (list: ReturnType<typeof namesIn>[]): string[] =>
    list.flatMap(({ indices, measured }) => indices.concat(measured).map(({ name }) => name));
  const known = labelsIn(all);
  table.bindGiven(sizes, known.concat(labelsIn(result.map(namesIn))));

  const indexOf: IndexOf = ({ name, at }) => {
    const index = table.get(name);
    if (index) return index;
    const advice = `Pass it in \`sizes\`, as in { ${name}: 2 }.`;
    if (known.includes(name)) fail(at, 'shape', `The size of '${name}' does not follow from the shapes. ${advice}`);
    fail(
      at,
      'name',
      `No operand has the index '${name}'.${suggestion(name, known)} To broadcast, it needs a size. ${advice}`,
    );
  };
  inferSizes(all, table, indexOf);
  const factors = operands.map((node, k) => ({
    node,
    axes: reads[k].map(({ syntax, size, what }) => readAxis(syntax, size, what, indexOf)),
  }));
  const written = result.map((syntax) => writtenAxis(syntax, indexOf));
  return contract(
    factors,
    written.map(({ indexMap }) => indexMap),
    written.map(({ size }) => size),
  );
}
