/** A model as text, for people. */

import { elementCount } from '../base/tensor.js';
import { sumOf } from '../base/totals.js';
import { formatBytes, formatCount, formatList, formatTable, indented } from '../base/units.js';
import { bytesOf } from '../decompose/factorized.js';
import type { Named, Program } from '../ir/program.js';
import { formatShape, formatSize, type Size } from '../ir/size.js';
import { endNamed, givenInputs, nodeAt } from './graph.js';
import type { Layer } from './layer.js';
import type { Parameter } from './scope.js';

interface Summarized {
  readonly outputs: readonly string[];
  readonly parameters: Readonly<Record<string, Parameter>>;
  readonly frozen: readonly string[];
  readonly layers: readonly Layer[];
}

const HEADINGS = ['Layer', 'Kind', 'Weight', 'Structure', 'Output', 'Parameters'];

/** In the table, an open size of more characters is a question mark: after a few strides it is a long formula. */
const LONGEST_SIZE = 12;

function formatOutput(shape: readonly Size[]): string {
  const sizes = shape.map((size) => formatSize(size));
  return formatList(sizes.map((text) => (text.length <= LONGEST_SIZE ? text : '?')));
}

const formatEnd = ({ name, node }: Named): string =>
  `${name} ${formatShape(node.shape)}${node.dtype === 'f32' ? '' : ` ${node.dtype}`}`;

/** Its inputs and outputs, a row for each layer, and its size. It compiles nothing. */
export function summaryOf({ outputs, parameters, frozen, layers }: Summarized, program: Program): string {
  const names = Object.keys(parameters);
  const countOf = (some: readonly string[]): string =>
    formatCount(sumOf(some.map((name) => elementCount(parameters[name].shape))));
  // A parameter that layers share is counted with the first, so that the rows add up.
  const left = new Set(names);
  const rows = layers.map((layer) => {
    const own = [...layer.parameters, `${layer.name}.bias`].filter((name) => left.delete(name));
    const { shape } = nodeAt(program, layer, 'product');
    return [layer.name, layer.kind, formatShape(layer.shape), layer.structure, formatOutput(shape), countOf(own)];
  });
  if (left.size > 0) rows.push(['(other)', '', '', '', '', countOf([...left])]);
  const given = givenInputs(program).map((node) => formatEnd({ name: node.name, node }));
  const results = outputs.map((name) => formatEnd(endNamed(program, name)));
  const bytes = formatBytes(sumOf(names.map((name) => bytesOf(parameters[name]))));
  const total = `${countOf(names)} parameters${frozen.length > 0 ? ` (${countOf(frozen)} frozen)` : ''} in ${bytes}`;
  const table = layers.length > 0 ? `${formatTable([HEADINGS, ...rows], [HEADINGS.length - 1])}\n` : '';
  return `Model: ${given.join(', ')} -> ${results.join(', ')}\n${indented(table + total)}`;
}
