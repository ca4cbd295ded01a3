/** A weight that is one contraction of its parameters, as a structure, and as it is read back from a model. */

import { type Diagram, expressionOf, type Labels, wholeDiagram } from '../decompose/diagram.js';
import { Factorized } from '../decompose/factorized.js';
import { groupMembers, type Index, indicesOf, numbering, plainIndex } from '../ir/index-map.js';
import type { ContractNode, Node } from '../ir/node.js';
import { weightOf } from './families/network.js';
import { nodeAt } from './graph.js';
import type { Layer } from './layer.js';
import type { Model } from './model.js';
import type { Parameter } from './scope.js';
import { denseWeight, type Structure } from './structure.js';

/** Each factor has an axis for each of its labels, and may be stored. A whole weight is a diagram of one factor. */
export interface FactoredWeight {
  readonly diagram: Diagram;
  readonly factors: readonly Parameter[];
}

/** The names in a layer's scope under which `factoredStructure` declares so many factors. */
export const factorNames = (count: number): string[] =>
  count === 1 ? ['weight'] : Array.from({ length: count }, (_, at) => `factor${at}`);

export function factoredStructure(name: string, { diagram, factors }: FactoredWeight): Structure {
  if (factors.length === 1) return denseWeight(factors[0]);
  return {
    name,
    create: (scope, { shape }) => {
      const declared = factorNames(factors.length).map((own, at) => scope.parameter(own, factors[at]));
      return weightOf(new Factorized(expressionOf(diagram, shape), declared));
    },
  };
}

/** The name of the parameter that a node is, if it is one. */
function parameterAt(node: Node): string | undefined {
  const source = node.kind === 'map' && node.op === 'cast' ? node.args[0] : node;
  return source.kind === 'input' && source.role === 'param' ? source.name : undefined;
}

/**
 * Nothing unless every axis of an operand is one index, and every axis of the result a whole group of them. An index
 * must be summed if, and only if, several operands have it.
 */
function diagramOf({ operands, result, shape }: ContractNode): Diagram | undefined {
  const numberOf = numbering<Index>();
  const labelsOf = (indices: readonly Index[]): Labels => indices.map((index) => `i${numberOf(index)}`);
  const inputs = operands.map(({ node, axes }) =>
    axes.map(plainIndex).flatMap((index, axis) => (index?.size === node.shape[axis] ? (index as Index) : [])),
  );
  const groups = result.map((axis, at) => groupMembers(axis, shape[at]));
  const kept = indicesOf(result);
  const isPlain = inputs.every((indices, at) => new Set(indices).size === operands[at].axes.length);
  const all = inputs.flat();
  const isBond = (index: Index): boolean => all.indexOf(index) !== all.lastIndexOf(index);
  const isNetwork = [...all, ...kept].every((index) => all.includes(index) && isBond(index) !== kept.includes(index));
  if (!isPlain || !isNetwork || groups.includes(undefined)) return undefined;
  return {
    format: 'network',
    inputs: inputs.map(labelsOf),
    output: (groups as Index[][]).map(labelsOf),
    sizes: new Map(labelsOf(kept).map((label, at) => [label, kept[at].size as number])),
    bonds: labelsOf([...new Set(inputs.flat())].filter((index) => !kept.includes(index))),
  };
}

/** Nothing for a weight that is anything more than a parameter, or a contraction of several. */
export function factoredWeightOf(model: Model, layer: Layer): FactoredWeight | undefined {
  const { contents, parameters } = model;
  const node = nodeAt(contents.program, layer, 'weight');
  const isProduct = node.kind === 'contract' && node.operands.length > 1;
  const names = (isProduct ? node.operands.map((operand) => operand.node) : [node]).map(parameterAt);
  const diagram = isProduct ? diagramOf(node) : wholeDiagram(layer.shape);
  if (!diagram || names.includes(undefined)) return undefined;
  return { diagram, factors: names.map((name) => parameters[name as string]) };
}
