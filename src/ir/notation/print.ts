/** Any program as a spec that parses back to it, with one statement for each node. */

import { type DType, isComplexType } from '../../base/dtype.js';
import { cast, contract, gather, scanResults, view } from '../build.js';
import { plain } from '../index-map.js';
import { closeLoop, endsOf, type Loop, openLoop, rewriteLoops, standInsOf } from '../loop.js';
import {
  type ConstantNode,
  childrenOf,
  type InputNode,
  indicesIn,
  type Node,
  type ResultNode,
  scalarValue,
} from '../node.js';
import { nodesOf, type Program, postOrder, rewrite, rootsOf } from '../program.js';
import { whole } from './operands.js';
import { DimTable, quoted, scalarNames, sizeText, tensorNames } from './print-names.js';
import { isComputed, NodePrinter, numberText } from './print-node.js';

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

/**
 * The statements of a spec are in scopes: the whole, and each scan. A scope has its nodes in post-order. That of a scan
 * has those that vary from step to step, and what they read lies in an outer scope, before it.
 */
class Scopes {
  /** Each scan in its open form, with its nodes. */
  readonly loops = new Map<Node, Loop & { readonly nodes: readonly Node[] }>();
  /** For each scan, its results that are used, by position. */
  readonly results = new Map<Node, Map<number, Node>>();
  readonly outermost: readonly Node[];
  /** The nodes of all scopes. */
  readonly all: Node[] = [];

  constructor(program: Program) {
    this.outermost = this.add(nodesOf(program));
  }

  private add(nodes: readonly Node[]): readonly Node[] {
    for (const node of nodes) {
      this.all.push(node);
      if (node.kind === 'result')
        this.results.set(node.scan, (this.results.get(node.scan) ?? new Map()).set(node.position, node));
      if (node.kind !== 'scan') continue;
      const loop = openLoop(node);
      const outside = new Set(node.args);
      const inside = postOrder([...standInsOf(loop), ...endsOf(loop)], (part) =>
        outside.has(part) ? [] : childrenOf(part),
      );
      this.loops.set(node, { ...loop, nodes: this.add(inside.filter((part) => !outside.has(part))) });
    }
    return nodes;
  }
}

/** The same program, with each node one that the notation has words for, and no unused part of a loop. */
function printable(program: Program): Program {
  const closed = rewriteLoops(program, (loop) => {
    const { stacks, finals } = closeLoop(loop);
    const { body, args, length, reverse } = ([...stacks, ...finals][0] as ResultNode).scan;
    const results = scanResults(printable(body), args, length, reverse);
    return { stacks: results.slice(0, stacks.length), finals: results.slice(stacks.length) };
  });
  return rewrite(closed, canonical);
}

/** Every live node but the unlabeled scalars that only arithmetic reads. */
function nodesToName(program: Program, { all, loops }: Scopes): Node[] {
  const indexed = all.flatMap((node) => (node.kind === 'map' || node.kind === 'contract' ? [] : childrenOf(node)));
  const needsName = new Set([...rootsOf(program), ...indexed, ...[...loops.values()].flatMap(endsOf)]);
  return all.filter(
    (node) =>
      node.kind !== 'scan' && (scalarValue(node) === undefined || node.label !== undefined || needsName.has(node)),
  );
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

class StatementWriter {
  private readonly scopes: Scopes;
  private readonly names: Map<Node, string>;
  private readonly printer: NodePrinter;

  constructor(
    private readonly program: Program,
    dims: DimTable,
  ) {
    this.scopes = new Scopes(program);
    // A carry goes by the name of its last value.
    const finals = new Map<Node, Node>();
    for (const [scan, { outputs, carries }] of this.scopes.loops) {
      for (const [at, { current }] of carries.entries()) {
        const final = this.scopes.results.get(scan)?.get(outputs.length + at);
        if (final) finals.set(current, final);
      }
    }
    this.names = tensorNames(
      program,
      nodesToName(program, this.scopes).filter((node) => !finals.has(node)),
    );
    for (const [current, final] of finals) this.names.set(current, this.names.get(final) as string);
    this.printer = new NodePrinter(this.names, dims, scalarNames(program, this.names));
  }

  /** Each output comes as soon as it and those before it are defined, which keeps their order. */
  write(): string[] {
    const pending = this.program.outputs.toReversed();
    const defined = new Set<Node>();
    const lines: string[] = [];
    for (const node of this.scopes.outermost) {
      const isNextOutput = isComputed(node) && pending.at(-1)?.name === this.names.get(node) && pending.pop();
      for (const line of this.definition(node, isNextOutput ? 'output' : 'let')) lines.push(line);
      defined.add(node);
      for (let next = pending.at(-1); next && defined.has(next.node); next = pending.at(-1)) {
        lines.push(this.alias('output', next.name, next.node));
        pending.pop();
      }
    }
    return lines.concat(this.program.updates.map(({ name, node }) => this.alias('update', name, node)));
  }

  private alias(keyword: string, name: string, node: Node): string {
    return `${keyword} ${quoted(name)} = ${quoted(this.names.get(node) as string)}`;
  }

  private definition(node: Node, keyword: 'let' | 'output'): string[] {
    if (isComputed(node)) return [`${keyword} ${this.printer.assignment(node)}`];
    if (node.kind === 'scan') return this.scan(node);
    const name = this.names.get(node);
    return node.kind === 'constant' && name !== undefined ? [constantStatement(name, node)] : [];
  }

  private scan(scan: Node): string[] {
    const { length, reverse, carries, slices, outputs, nodes } = this.scopes.loops.get(scan) as Loop & {
      nodes: Node[];
    };
    const alias = (keyword: string, named: Node | undefined, node: Node): string =>
      this.alias(keyword, this.names.get(named as Node) as string, node);
    const body = [
      ...carries.map(({ current, initial }) => alias('carry', current, initial)),
      ...slices.map(({ current, sequence }) => alias('each', current, sequence)),
      ...nodes.flatMap((node) => this.definition(node, 'let')),
      ...outputs.map((output, at) => alias('stack', this.scopes.results.get(scan)?.get(at), output)),
      ...carries.map(({ current, next }) => alias('update', current, next)),
    ];
    return [`scan ${sizeText(length)}${reverse ? ' backwards' : ''}`, ...body.map((line) => `  ${line}`), 'end'];
  }
}

export function printSpec(program: Program): string {
  const dims = new DimTable(program);
  const statements = new StatementWriter(printable(program), dims).write();
  const inputs = program.inputs.map((node) => declaration(node.role, node.name, node));
  const sections = [dims.declarations(), inputs, statements].filter((lines) => lines.length > 0);
  return `${sections.map((lines) => lines.join('\n')).join('\n\n')}\n`;
}
