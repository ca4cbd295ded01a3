/**
 * The meaning of the right-hand side of a statement: a syntax tree in, operands of a contraction out.
 *
 * Which indices an expression sums depends on what is around it, so each is built with the list of indices that are
 * *kept*. In `y[i] = relu(w[i, j] * x[j]) + b[i]` only `i` is, so the product sums `j`, inside `relu`.
 */

import { DTYPES, type DType, type FloatType, isComplexType, realTypeOf } from '../../base/dtype.js';
import { suggestion } from '../../base/errors.js';
import { cast, filled, gather, map, range, scalar } from '../build.js';
import { FUNCTIONS, type FunctionName } from '../functions.js';
import { type Index, indicesOf, plain } from '../index-map.js';
import { indicesIn, type Operand, type Semiring, type Subscript } from '../node.js';
import { contractIn, SEMIRING_NAMES, SEMIRINGS } from '../semiring.js';
import { formatShape } from '../size.js';
import { readAxis, sizeOf } from './index-expression.js';
import { elementwise, extreme, multiplied, presentIn, sizeValue, whole } from './operands.js';
import { checkLimitAt, count, fail, located, type SourceLocation } from './source.js';
import type { Symbols } from './symbols.js';
import type { ChainLink, Syntax } from './syntax.js';
import { bareName, isCast, isLookupSyntax, literalOf, Usages } from './usage.js';

type SyntaxOf<Kind> = Syntax & { readonly kind: Kind };

/** What surrounds an expression. */
export interface ValueContext {
  /** The indices that are needed outside it, in the order preferred for axes. It sums the others. */
  readonly kept: readonly Index[];
  /** The type that numbers, indices and integers take, unless a float is nearer to them. */
  readonly float: FloatType;
  /** What it is an argument of, if anything. There, an index is summed only if two factors have it. */
  readonly within?: string;
}

const CALLABLE = [...Object.keys(FUNCTIONS), ...DTYPES, 'size', 'grad'];
const SEMIRING_WORDS = SEMIRING_NAMES.map((semiring) => SEMIRINGS[semiring].word);
const REDUCTIONS = ['sum', 'max', 'min', ...SEMIRING_WORDS];

function checkArity({ name, args, at }: SyntaxOf<'call'>, arity: number): void {
  if (args.length === arity) return;
  fail(at, 'argument', `${name} takes ${count(arity, 'argument')}, but was given ${args.length}.`);
}

function unknownFunction({ name, at }: SyntaxOf<'call'>, symbols: Symbols): never {
  if (REDUCTIONS.includes(name)) {
    const pairwise = name === 'max' || name === 'min' ? ` For two values, write ${name}imum(a, b).` : '';
    fail(at, 'syntax', `${name} needs the indices to run over: ${name}[i](...).${pairwise}`);
  }
  const advice = symbols.tensors.has(name) ? ` A tensor's indices go in brackets: ${name}[...].` : '';
  fail(at, 'name', `There is no function '${name}'.${advice || suggestion(name, CALLABLE)}`);
}

function ambiguous({ name }: Index, within: string, at: SourceLocation): never {
  const advice = `Write sum[${name}](...) where the sum belongs, or put '${name}' on the left-hand side.`;
  fail(at, 'syntax', `It is not clear whether '${name}' is summed inside or outside ${within}. ${advice}`);
}

/** Integers meet arithmetic in the type of the floats around them. */
function asFloat(operand: Operand, { float }: ValueContext): Operand {
  return operand.node.dtype === 'i32' ? { ...operand, node: cast(operand.node, float) } : operand;
}

export class ValueBuilder {
  readonly usages: Usages;

  constructor(private readonly symbols: Symbols) {
    this.usages = new Usages(symbols);
  }

  /** The type to compute in where nothing outside has a say. Integers alone are computed in f64, exactly. */
  floatFor(syntax: Syntax, fallback: DType): FloatType {
    return (this.usages.of(syntax).dtype ?? realTypeOf(fallback)) === 'f32' ? 'f32' : 'f64';
  }

  /** The expression as the operands of a contraction, which is left to sum the indices that are not kept. */
  factors(syntax: Syntax, outer: ValueContext): Operand[] {
    const { dtype, mentioned } = this.usages.of(syntax);
    const float = dtype === 'f32' || dtype === 'f64' ? dtype : outer.float;
    const context = { ...outer, float, kept: outer.kept.filter((index) => mentioned.has(index)) };
    const literal = literalOf(syntax);
    if (literal !== undefined) return [whole(scalar(literal, float))];
    if (syntax.kind === 'product') return this.product(syntax.links, context);
    if (syntax.kind === 'sum') return [this.sum(syntax.links, context)];
    if (syntax.kind === 'call') return [this.call(syntax, context)];
    if (syntax.kind === 'reduce') return [this.reduction(syntax, context)];
    const lone = [...mentioned].find((index) => !context.kept.includes(index));
    if (lone && context.within) ambiguous(lone, context.within, syntax.at);
    if (syntax.kind === 'read') return [this.read(syntax, context)];
    const meaning = bareName(syntax as SyntaxOf<'name'>, this.symbols);
    return ['kind' in meaning ? whole(meaning) : whole(range(meaning.size, float), [meaning])];
  }

  /** The i32 tensor that a subscript takes its positions from. */
  positions(syntax: Syntax): Operand {
    const lookup = this.operand(syntax, { kept: [...this.usages.of(syntax).mentioned], float: 'f64' });
    if (lookup.node.dtype === 'i32') return lookup;
    fail(syntax.at, 'dtype', `Positions must be i32, but these are ${lookup.node.dtype}. Declare them with ': i32'.`);
  }

  private operand(syntax: Syntax, context: ValueContext): Operand {
    const factors = this.factors(syntax, context);
    const sums = indicesOf(factors[0].axes).length > presentIn([factors[0]], context.kept).length;
    return multiplied(sums ? factors.map((factor) => asFloat(factor, context)) : factors, context.kept);
  }

  private float(syntax: Syntax, context: ValueContext): Operand {
    return asFloat(this.operand(syntax, context), context);
  }

  private read({ tensor, subscripts, at }: SyntaxOf<'read'>, { kept }: ValueContext): Operand {
    const node = this.symbols.tensor(tensor);
    const name = tensor.kind === 'name' ? `'${tensor.name}'` : 'the gradient';
    if (subscripts.length !== node.shape.length) {
      const has = `${count(node.shape.length, 'axis', 'axes')}, shape ${formatShape(node.shape)}`;
      fail(
        at,
        'shape',
        `There ${subscripts.length === 1 ? 'is' : 'are'} ${count(subscripts.length, 'index', 'indices')} here, but ${name} has ${has}.`,
      );
    }
    const axes = subscripts.map(
      (syntax, axis): Subscript =>
        isLookupSyntax(syntax)
          ? this.positions(syntax)
          : readAxis(syntax, node.shape[axis], `axis ${axis} of ${name}`, this.symbols.indexOf),
    );
    if (axes.every((subscript) => 'terms' in subscript)) return { node, axes };
    const indices = [...new Set([...kept, ...indicesIn(axes)])];
    return whole(gather(node, axes, indices), indices);
  }

  private sum(links: readonly ChainLink[], context: ValueContext): Operand {
    const terms = links.map(({ value }) => this.float(value, context));
    const first = links[0].inverse ? elementwise([terms[0]], context.kept, ([x]) => map('neg', x)) : terms[0];
    return terms.slice(1).reduce((total, term, at) => {
      return elementwise([total, term], context.kept, ([a, b]) => map(links[at + 1].inverse ? 'sub' : 'add', a, b));
    }, first);
  }

  /** The indices that a product sums itself: one factor needs them, another has them, and nothing outside does. */
  private summedBy(links: readonly ChainLink[], { kept, within }: ValueContext): Index[] {
    const needed = new Set(links.flatMap(({ value }) => [...this.usages.of(value).needed]));
    for (const index of kept) needed.delete(index);
    const summed = [...this.usages.sharedBy(links)].filter((index) => needed.has(index));
    const paired = this.usages.pairedBy(links);
    const lone = summed.find((index) => !paired.has(index));
    return lone && within ? ambiguous(lone, within, links[0].value.at) : summed;
  }

  private product(links: readonly ChainLink[], context: ValueContext): Operand[] {
    checkLimitAt(links[0].value.at, links.length, 'operands in one product');
    const summed = this.summedBy(links, context);
    const inOrder = selector([...context.kept, ...summed]);
    const factors: Operand[] = [];
    const divisors: Operand[] = [];
    for (const { inverse, value } of links) {
      const inner = { ...context, kept: inOrder(this.usages.of(value).mentioned) };
      if (inverse) divisors.push(this.float(value, { ...inner, within: 'the division' }));
      else if (value.kind === 'read' || value.kind === 'name')
        factors.push(asFloat(this.factors(value, inner)[0], inner));
      else factors.push(this.float(value, inner));
    }
    return divisors.length === 0 ? factors : divided(factors, divisors, context.kept, summed);
  }

  private call(syntax: SyntaxOf<'call'>, context: ValueContext): Operand {
    const { name, args } = syntax;
    if (name === 'grad') return this.read({ kind: 'read', at: syntax.at, tensor: syntax, subscripts: [] }, context);
    if (name === 'size' || isCast(name)) checkArity(syntax, 1);
    if (name === 'size') return whole(sizeValue(sizeOf(args[0], this.symbols.indexOf), context.float));
    const inner = { ...context, within: `${name}(...)` };
    if (isCast(name)) return this.cast(args[0], name, inner);
    if (!Object.hasOwn(FUNCTIONS, name)) unknownFunction(syntax, this.symbols);
    const { arity, build } = FUNCTIONS[name as FunctionName];
    checkArity(syntax, arity);
    // A small whole exponent becomes multiplications, but only if it is given as a number.
    const exponent = name === 'pow' ? literalOf(args[1]) : undefined;
    const operands = args.map((arg) => this.float(arg, inner));
    return elementwise(operands, context.kept, (nodes) =>
      located(syntax.at, () => build(...(exponent === undefined ? nodes : [nodes[0], exponent]))),
    );
  }

  private cast(syntax: Syntax, dtype: DType, context: ValueContext): Operand {
    const literal = literalOf(syntax);
    if (literal !== undefined && literal === (literal | 0)) return whole(scalar(literal, dtype));
    const operand = this.operand(syntax, { ...context, float: this.floatFor(syntax, dtype) });
    const isIndex = syntax.kind === 'name' && operand.node.kind === 'range' && !isComplexType(dtype);
    return { ...operand, node: isIndex ? range(operand.node.shape[0], dtype) : cast(operand.node, dtype) };
  }

  /** Such as `maxPlus[j](a[i, j] + b[j, k])`. The links of the body's sum, or of its product, are the operands. */
  private inSemiring(semiring: Semiring, { name, indices, body }: SyntaxOf<'reduce'>, context: ValueContext): Operand {
    const { product, one } = SEMIRINGS[semiring];
    const bound = this.usages.boundBy(indices);
    const isChain = body.kind === (product === 'add' ? 'sum' : 'product');
    const links = isChain ? (body as SyntaxOf<'sum'>).links : [{ inverse: false, value: body }];
    checkLimitAt(body.at, links.length, 'operands in one product');
    const inOrder = selector([...context.kept, ...bound]);
    const operands = links.map(({ inverse, value }) => {
      const kept = inOrder(this.usages.of(value).mentioned);
      const operand = this.float(value, { ...context, kept, within: `${name}[...](...)` });
      if (!inverse) return operand;
      return elementwise([operand], kept, ([x]) => (product === 'add' ? map('neg', x) : map('div', 1, x)));
    });
    const present = new Set(presentIn(operands, bound));
    const repeats = bound
      .filter((index) => !present.has(index))
      .map((index) => whole(filled(one, [index.size], context.float), [index]));
    const kept = presentIn(operands, context.kept).filter((index) => !bound.includes(index));
    const shape = kept.map(({ size }) => size);
    return whole(contractIn(semiring, { operands: [...operands, ...repeats], result: kept.map(plain), shape }), kept);
  }

  private reduction(syntax: SyntaxOf<'reduce'>, context: ValueContext): Operand {
    const { name, indices, body, at } = syntax;
    const semiring = SEMIRING_NAMES.find((each) => SEMIRINGS[each].word === name);
    if (semiring) return this.inSemiring(semiring, syntax, context);
    if (!REDUCTIONS.includes(name)) {
      fail(
        at,
        'name',
        `Expected sum, max or min before [...](...), but found '${name}'.${suggestion(name, SEMIRING_WORDS) || " To multiply, write '*'."}`,
      );
    }
    const bound = this.usages.boundBy(indices);
    const inner = { ...context, kept: [...context.kept, ...bound] };
    if (name === 'max' || name === 'min') {
      return extreme(name, this.float(body, { ...inner, within: `${name}[...](...)` }), context.kept, bound);
    }
    const factors = this.factors(body, inner).map((factor) => asFloat(factor, context));
    const present = new Set(presentIn(factors, bound));
    const repeats = bound.filter((index) => !present.has(index)).map(({ size }) => sizeValue(size, context.float));
    return multiplied([...factors, ...repeats.map((node) => whole(node))], context.kept);
  }
}

/** Picks some indices out of `order`, in time that depends on how few they are: a network has thousands of factors. */
function selector(order: readonly Index[]): (indices: Iterable<Index>) => Index[] {
  const places = new Map([...new Set(order)].map((index, at) => [index, at]));
  const placeOf = (index: Index): number => places.get(index) as number;
  return (indices) => [...indices].filter((index) => places.has(index)).sort((a, b) => placeOf(a) - placeOf(b));
}

/** A divisor that does not vary over the sum divides its result. One that does has to join the product. */
function divided(factors: Operand[], divisors: Operand[], kept: readonly Index[], summed: readonly Index[]): Operand[] {
  const order = [...kept, ...summed];
  const quotient = (a: Operand, b: Operand): Operand => elementwise([a, b], order, ([x, y]) => map('div', x, y));
  const varies = (divisor: Operand): boolean => presentIn([divisor], summed).length > 0;
  const inverted = divisors.filter(varies).map((divisor) => elementwise([divisor], order, ([x]) => map('div', 1, x)));
  return [divisors.filter((divisor) => !varies(divisor)).reduce(quotient, multiplied([...factors, ...inverted], kept))];
}
