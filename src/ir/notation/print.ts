/** Any program as a spec that parses back to it, with one statement for each node. */

import { type DType, isComplexType } from '../../base/dtype.js';
import { cast, contract, gather, view } from '../build.js';
import { plain } from '../index-map.js';
import { type ConstantNode, childrenOf, type InputNode, indicesIn, type Node, scalarValue } from '../node.js';
import { nodesOf, type Program, rewrite, rootsOf } from '../program.js';
import { whole } from './operands.js';
import { DimTable, quoted, scalarNames, sizeText, tensorNames } from './print-names.js';
import { NodePrinter, numberText } from './print-node.js';

const VALUES_PER_LINE = 8;

/** The few nodes that the notation has no words for become the equal ones that it does have. */
function canonical(node: Node): Node {
  if (node.kind === 'map' && node.op === 'cast' && node.dtype !== 'i32' && scalarValue(node.args[0]) !== undefined) {
    return cast(node.args[0], node.dtype as DType);
  }
  if (node.kind !== 'gather' && node.kind !== 'scatter') return node;
  const { source, subscripts, indices, shape } = node;
  if (subscripts.every((subscript) => 'terms' in subscript)) {
    return node.kind === 'gather'
      ? view(source, subscripts, indices)
      : contract([whole(source, indices)], subscripts, shape);
  }
  const present = indicesIn(subscripts);
  if (node.kind === 'scatter' || present.length === indices.length) return node;
  return view(gather(source, subscripts, present), present.map(plain), indices);
}

/** Every live node but the unlabelled scalars that only arithmetic reads. */
function nodesToName(program: Program): Node[] {
  const nodes = nodesOf(program);
  const indexed = nodes.flatMap((node) => (node.kind === 'map' || node.kind === 'contract' ? [] : childrenOf(node)));
  const needsName = new Set([...rootsOf(program), ...indexed]);
  return nodes.filter((node) => scalarValue(node) === undefined || node.label !== undefined || needsName.has(node));
}

function declaration(keyword: string, name: string, { shape, dtype }: InputNode | ConstantNode): string {
  return `${keyword} ${quoted(name)}[${shape.map(sizeText).join(', ')}]${dtype === 'f32' ? '' : `: ${dtype}`}`;
}

function elementTexts({ data, dtype }: ConstantNode): string[] {
  const numbers = Array.from(data, (value) => numberText(value, dtype));
  if (!isComplexType(dtype)) return numbers;
  return Array.from({ length: data.length / 2 }, (_, at) => {
    const [re, im] = numbers.slice(2 * at, 2 * at + 2);
    return im === '0' ? re : `complex(${re}, ${im})`;
  });
}

function constantStatement(name: string, node: ConstantNode): string {
  const values = elementTexts(node);
  const head = `${declaration('const', name, node)} =`;
  if (node.shape.length === 0) return `${head} ${values[0]}`;
  if (values.length <= VALUES_PER_LINE) return `${head} [${values.join(', ')}]`;
  const lines: string[] = [];
  for (let at = 0; at < values.length; at += VALUES_PER_LINE) {
    lines.push(`  ${values.slice(at, at + VALUES_PER_LINE).join(', ')},`);
  }
  return `${head} [\n${lines.join('\n')}\n]`;
}

/** Each output comes as soon as it and those before it are defined, which keeps their order. */
function statementsOf(program: Program, dims: DimTable): string[] {
  const nodes = nodesToName(program);
  const names = tensorNames(program, nodes);
  const printer = new NodePrinter(names, dims, scalarNames(program, names));
  const alias = (keyword: string, name: string, node: Node): string =>
    `${keyword} ${quoted(name)} = ${quoted(names.get(node) as string)}`;
  const pending = program.outputs.toReversed();
  const defined = new Set<Node>();
  const lines: string[] = [];
  for (const node of nodes) {
    const name = names.get(node) as string;
    if (node.kind === 'constant') lines.push(constantStatement(name, node));
    else if (node.kind !== 'input') {
      const isNextOutput = pending.at(-1)?.name === name;
      if (isNextOutput) pending.pop();
      lines.push(`${isNextOutput ? 'output' : 'let'} ${printer.assignment(node)}`);
    }
    defined.add(node);
    for (let next = pending.at(-1); next && defined.has(next.node); next = pending.at(-1)) {
      lines.push(alias('output', next.name, next.node));
      pending.pop();
    }
  }
  return lines.concat(program.updates.map(({ name, node }) => alias('update', name, node)));
}

export function printSpec(program: Program): string {
  const dims = new DimTable(program);
  const statements = statementsOf(rewrite(program, canonical), dims);
  const inputs = program.inputs.map((node) => declaration(node.role, node.name, node));
  const sections = [dims.declarations(), inputs, statements].filter((lines) => lines.length > 0);
  return `${sections.map((lines) => lines.join('\n')).join('\n\n')}\n`;
}
