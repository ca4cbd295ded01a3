/** What a model uses that cannot be imported. */
import { EinloomError } from '../../base/errors.js';
import { printable } from '../../io/bytes.js';
import { opsetOf, subgraphsOf } from '../graph.js';
import { functionsOf, liveNodes } from '../live.js';
import { isStandard } from '../nodes.js';
import type { FunctionProto, ModelProto, NodeProto } from '../schema.js';
import type { OnnxOperator } from './operator.js';
import { OPERATORS, RUNTIME_DOMAIN, RUNTIME_OPERATORS } from './operators/index.js';

/** The operator sets whose changes have been followed. */
const OPSETS = { least: 7, most: 28 };

export function operatorFor(node: NodeProto): OnnxOperator | undefined {
  const table = isStandard(node) ? OPERATORS : node.domain === RUNTIME_DOMAIN ? RUNTIME_OPERATORS : {};
  return Object.hasOwn(table, node.opType) ? table[node.opType] : undefined;
}

/** A phrase for each attribute of a node that is unknown or has a value that is not supported. */
export function unsupportedAttributes(node: NodeProto, { attributes }: OnnxOperator): string[] {
  return node.attribute.flatMap(({ name, refAttrName }) => {
    if (!Object.hasOwn(attributes, name)) return `${node.opType} with the attribute ${name}`;
    const { read, choices } = attributes[name];
    if (!choices || refAttrName || choices.includes(read(node, name))) return [];
    return `${node.opType} with ${name} = ${read(node, name)}`;
  });
}

/** A phrase for each operator, attribute value and operator set that these values need, and that cannot be imported. */
export function unsupportedParts(model: ModelProto, wanted = model.graph.output.map(({ name }) => name)): string[] {
  const parts = new Set<string>();
  const functions = new Set<FunctionProto>();
  const functionFor = functionsOf(model);
  const visit = (nodes: readonly NodeProto[], outputs: readonly string[], opset: number): void => {
    const { live, needed } = liveNodes(nodes, outputs);
    for (const node of live) {
      const local = functionFor(node);
      const operator = operatorFor(node);
      if (local) functions.add(local);
      else if (!operator) parts.add(isStandard(node) ? node.opType : `${node.domain}.${node.opType}`);
      else {
        if (opset < OPSETS.least || opset > OPSETS.most)
          parts.add(`operator set ${opset}, outside ${OPSETS.least} to ${OPSETS.most}`);
        for (const part of unsupportedAttributes(node, operator)) parts.add(part);
        const extra = node.output.findIndex((name, at) => at >= operator.outputs && needed.has(name));
        if (extra >= 0) parts.add(`output ${extra + 1} of ${node.opType}`);
        for (const graph of subgraphsOf(node))
          visit(
            graph.node,
            graph.output.map(({ name }) => name),
            opset,
          );
      }
    }
  };
  visit(model.graph.node, wanted, opsetOf(model));
  for (const local of functions) visit(local.node, local.output, opsetOf(local) || opsetOf(model));
  return [...parts].map(printable);
}

const MAX_LISTED = 40;

/** Names all the unsupported parts in one error. */
export function refuseUnsupported(parts: readonly string[], subject: string): void {
  if (parts.length === 0) return;
  const listed =
    parts.length > MAX_LISTED ? [...parts.slice(0, MAX_LISTED), `${parts.length - MAX_LISTED} more`] : parts;
  throw new EinloomError('unsupported', `${subject} uses what einloom cannot import: ${listed.join('; ')}.`);
}
