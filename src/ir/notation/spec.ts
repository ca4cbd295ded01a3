/**
 * Reads a spec: a whole program as text, one statement a line. There is no tree of statements. Each is parsed, and its
 * nodes are built, before the next is read; `assignment.ts` and `values.ts` give the two sides of `=` their meaning.
 */

import { BYTES, type DType, type ElementType, isStoredType } from '../../base/dtype.js';
import { EinloomError, suggestion } from '../../base/errors.js';
import { checkLimit } from '../../base/limits.js';
import { describeValue } from '../../base/tensor.js';
import { cast, constant, copyIfOlder, expanded, input, nodeCount } from '../build.js';
import { dimSources } from '../dims.js';
import type { InputNode, Node, Role } from '../node.js';
import type { Named, Program } from '../program.js';
import { formatShape, openDimsOf, openSize, type Size, sameShape } from '../size.js';
import { type Assignment, assigned } from './assignment.js';
import { parseValues } from './constants.js';
import { extentOf } from './index-expression.js';
import { Parser } from './parser.js';
import { ScanBlock } from './scan-block.js';
import { fail, located, type SourceLocation } from './source.js';
import { Symbols } from './symbols.js';
import type { Syntax } from './syntax.js';

function labeled(node: Node, name: string): Node {
  if (node.kind !== 'input') node.label ??= name;
  return node;
}

class SpecReader {
  private readonly symbols = new Symbols();
  private readonly inputs: InputNode[] = [];
  private readonly outputs = new Map<string, Node>();
  private readonly updates = new Map<string, Node>();
  private readonly openDims = new Map<string, SourceLocation>();
  private readonly nodesBefore = nodeCount();
  private readonly statements = new Map<string, () => void>([
    ['dim', () => this.dim()],
    ['input', () => this.input('input')],
    ['param', () => this.input('param')],
    ['state', () => this.input('state')],
    ['const', () => this.constant()],
    ['let', () => this.let()],
    ['output', () => this.output()],
    ['update', () => this.update()],
    ['scan', () => this.scan()],
  ]);
  private readonly loopStatements = new Map<string, () => void>([
    ['carry', () => this.block.carry(this.assignment())],
    ['each', () => this.block.each(this.assignment())],
    ['const', () => this.constant()],
    ['let', () => this.let()],
    ['stack', () => this.block.stack(this.assignment())],
    ['update', () => this.block.update(this.assignment())],
    ['scan', () => this.scan()],
    ['end', () => (this.blocks.pop() as ScanBlock).end()],
  ]);
  /** The scans that have begun and not ended, outermost first. */
  private readonly blocks: ScanBlock[] = [];

  constructor(private readonly parser: Parser) {}

  read(): Program {
    while (this.parser.token.kind !== 'end') this.statement();
    if (this.blocks.length > 0) fail(this.block.at, 'syntax', "This scan has no 'end'.");
    if (this.outputs.size + this.updates.size === 0) {
      fail(this.parser.token, 'syntax', 'A spec needs at least one output or update.');
    }
    this.checkOpenDims();
    const named = (ends: Map<string, Node>): Named[] => [...ends].map(([name, node]) => ({ name, node }));
    return { inputs: this.inputs, outputs: named(this.outputs), updates: named(this.updates) };
  }

  private get block(): ScanBlock {
    return this.blocks[this.blocks.length - 1];
  }

  private statement(): void {
    const { parser } = this;
    const statements = this.blocks.length > 0 ? this.loopStatements : this.statements;
    const word = parser.token;
    const statement = word.kind === 'name' && statements.get(word.value);
    if (!statement) {
      const advice = word.value.length > 1 ? suggestion(word.value, statements.keys()) : '';
      parser.expected(`a statement (${[...statements.keys()].join(', ')})`, advice);
    }
    parser.advance();
    const once = (): void => this.counted(statement as () => void);
    located(word, () => (word.value === 'scan' || word.value === 'end' ? once() : parser.separated(once)));
    if (parser.token.kind === 'newline') parser.advance();
    else if (parser.token.kind !== 'end') parser.expected('the end of the line');
  }

  /** Gradients of gradients grow exponentially, so a few lines can pass the limit long before the last is read. */
  private counted(statement: () => void): void {
    const { dims, tensors } = this.symbols;
    statement();
    checkLimit(Math.max(nodeCount() - this.nodesBefore, dims.size, tensors.size), 'operations in a program');
  }

  private dim(): void {
    const { parser, symbols } = this;
    const name = parser.name();
    const isOpen = parser.accept('~');
    if (!isOpen && !parser.accept('=')) parser.expected("'=' and a size, or '~' and a typical size");
    const syntax = parser.expression();
    const size = extentOf(syntax, symbols.dim);
    if (isOpen && typeof size !== 'number') fail(syntax.at, 'shape', 'A typical size cannot depend on an open dim.');
    symbols.declareDim(name, isOpen ? openSize({ name: name.name, hint: size as number }) : size);
    if (isOpen) checkLimit(this.openDims.set(name.name, name.at).size, 'open dims');
  }

  private scan(): void {
    const { parser, symbols, blocks } = this;
    const syntax = parser.expression();
    const reverse = parser.token.kind === 'name' && parser.token.value === 'backwards';
    if (reverse) parser.advance();
    checkLimit(
      blocks.push(new ScanBlock(symbols, syntax.at, extentOf(syntax, symbols.indexOf), reverse)),
      'levels of nesting',
    );
  }

  private subscripts(): Syntax[] {
    const subscripts = this.parser.subscripts();
    checkLimit(subscripts.length, 'axes in a tensor');
    return subscripts;
  }

  private shape(): Size[] {
    return this.subscripts().map((syntax) => extentOf(syntax, this.symbols.indexOf));
  }

  private type(role?: Role): ElementType {
    if (!this.parser.accept(':')) return 'f32';
    const { name, at } = this.parser.name();
    if (!Object.hasOwn(BYTES, name)) {
      fail(at, 'dtype', `There is no type '${name}'. The types are ${Object.keys(BYTES).join(', ')}.`);
    }
    const type = name as ElementType;
    const allowsStored = role === 'param' || (role === 'input' && type === 'u8');
    return isStoredType(type) && !allowsStored ? fail(at, 'dtype', `Only a param can be stored as ${type}.`) : type;
  }

  private input(role: Role): void {
    const name = this.parser.name();
    const node = input(name.name, this.shape(), this.type(role), role);
    this.symbols.declareTensor(name, node);
    this.inputs.push(node);
  }

  private constant(): void {
    const name = this.parser.name();
    const shape = this.shape();
    if (!shape.every((size) => typeof size === 'number')) fail(name.at, 'shape', 'A const cannot have an open dim.');
    const dtype = this.type() as DType;
    this.parser.expect('=');
    this.symbols.declareTensor(
      name,
      labeled(constant(parseValues(this.parser, shape, dtype), shape, dtype), name.name),
    );
  }

  private assignment(): Assignment {
    const name = this.parser.name();
    const subscripts = this.parser.sees('[') ? this.subscripts() : undefined;
    this.parser.expect('=');
    return { name, subscripts, value: this.parser.expression() };
  }

  private let(): void {
    const assignment = this.assignment();
    const firstId = nodeCount();
    const node = copyIfOlder(assigned(assignment, this.symbols), firstId);
    this.symbols.declareTensor(assignment.name, labeled(node, assignment.name.name));
  }

  /** An output may share its name with an input, which the name then goes on meaning. */
  private output(): void {
    const assignment = this.assignment();
    const { name, at } = assignment.name;
    if (this.outputs.has(name)) fail(at, 'name', `The output '${name}' is declared twice.`);
    const firstId = nodeCount();
    const node = labeled(assigned(assignment, this.symbols), name);
    const earlier = this.symbols.tensors.get(name);
    const isInput = earlier?.kind === 'input' && earlier.name === name;
    if (earlier !== node && !isInput) this.symbols.declareTensor(assignment.name, copyIfOlder(node, firstId));
    this.outputs.set(name, expanded(node));
  }

  private update(): void {
    const assignment = this.assignment();
    const { name, at } = assignment.name;
    const state = this.symbols.tensor(assignment.name);
    if (state.kind !== 'input' || state.role !== 'state' || state.name !== name) {
      fail(at, 'name', `Only a state can be updated, and '${name}' is not one.`);
    }
    if (this.updates.has(name)) fail(at, 'name', `The state '${name}' is updated twice.`);
    const node = assigned(assignment, this.symbols, state);
    if (!sameShape(node.shape, state.shape)) {
      const shapes = `${formatShape(state.shape)}, but its update has shape ${formatShape(node.shape)}`;
      fail(at, 'shape', `The state '${name}' has shape ${shapes}.`);
    }
    this.updates.set(name, cast(node, state.dtype as DType));
  }

  /** A dim may occur only in an index map, so the check is given a param that has every used dim as an axis. */
  private checkOpenDims(): void {
    const used = openDimsOf([...this.symbols.used].map((index) => index.size));
    try {
      dimSources({ inputs: [...this.inputs, input('', used.map(openSize), 'f32', 'param')], outputs: [], updates: [] });
    } catch (error) {
      const { message } = error as EinloomError;
      const [, at] = [...this.openDims].find(([name]) => message.includes(`'${name}'`)) ?? [];
      if (!at) throw error;
      fail(at, 'shape', `${message} An input needs an axis that is linear in it. For a fixed size, write '='.`);
    }
  }
}

export function parseSpec(text: string): Program {
  if (typeof text !== 'string') {
    throw new EinloomError('argument', `A spec must be a string, but is ${describeValue(text)}.`);
  }
  return new SpecReader(new Parser(text)).read();
}
