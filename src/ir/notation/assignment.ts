/** The meaning of `name[...] = value`: where the right-hand side is written to. */

import type { DType } from '../../base/dtype.js';
import { contract, scatter } from '../build.js';
import { type Index, plain } from '../index-map.js';
import type { Node, Operand, Subscript } from '../node.js';
import type { Size } from '../size.js';
import { extentOf, writtenAxis } from './index-expression.js';
import { ownIndices } from './operands.js';
import { fail } from './source.js';
import type { Symbols } from './symbols.js';
import type { Name, Syntax } from './syntax.js';
import { isLookupSyntax, literalOf } from './usage.js';
import { ValueBuilder } from './values.js';

export interface Assignment {
  readonly name: Name;
  /** Absent when a whole tensor is assigned. */
  readonly subscripts?: readonly Syntax[];
  readonly value: Syntax;
}

interface WrittenAxis {
  readonly subscript: Subscript;
  readonly size: Size;
}

/** `known` is the size of the axis when a state is updated. */
function written(syntax: Syntax, known: Size | undefined, values: ValueBuilder, symbols: Symbols): WrittenAxis {
  const position = syntax.kind === 'sized' ? syntax.value : syntax;
  if (!isLookupSyntax(position)) {
    const { indexMap, size } = writtenAxis(syntax, symbols.indexOf);
    return { subscript: indexMap, size: ['sized', 'name', 'group'].includes(syntax.kind) ? size : (known ?? size) };
  }
  const size = syntax.kind === 'sized' ? extentOf(syntax.size, symbols.indexOf) : known;
  if (size === undefined) fail(syntax.at, 'shape', 'A looked-up axis of the result needs a size, as in ids[n] : 10.');
  return { subscript: values.positions(position), size };
}

function scattered(factors: readonly Operand[], kept: readonly Index[], axes: Subscript[], shape: Size[]): Node {
  const own = factors.length === 1 ? ownIndices(factors[0]) : undefined;
  if (own && kept.every((index) => own.includes(index))) return scatter(factors[0].node, own, axes, shape);
  return scatter(contract(factors, kept.map(plain)), kept, axes, shape);
}

function isWholeTensor(syntax: Syntax, symbols: Symbols): boolean {
  if (syntax.kind === 'call') return syntax.name === 'grad';
  if (syntax.kind !== 'name' || literalOf(syntax) !== undefined) return false;
  return symbols.tensors.has(syntax.name) || !symbols.dims.has(syntax.name);
}

/** The tensor that an assignment defines. `state` is what it updates, if anything. */
export function assigned({ name, subscripts, value }: Assignment, symbols: Symbols, state?: Node): Node {
  if (!subscripts && isWholeTensor(value, symbols)) return symbols.tensor(value);
  const values = new ValueBuilder(symbols);
  if (!subscripts && values.usages.of(value).mentioned.size > 0) {
    fail(name.at, 'syntax', `Give '${name.name}' its indices, or write ${name.name}[] to sum over all of them.`);
  }
  const result = (subscripts ?? []).map((syntax, axis) => written(syntax, state?.shape[axis], values, symbols));
  const axes = result.map(({ subscript }) => subscript);
  const shape = result.map(({ size }) => size);
  const kept = values.usages.inSubscripts(subscripts ?? []);
  const factors = values.factors(value, { kept, float: values.floatFor(value, (state?.dtype as DType) ?? 'f32') });
  return axes.every((subscript) => 'terms' in subscript)
    ? contract(factors, axes, shape)
    : scattered(factors, kept, axes, shape);
}
