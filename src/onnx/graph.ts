/** Walks over an ONNX model: its graphs, its tensors and the order of its nodes. */
import { fileError, printable } from '../io/bytes.js';
import { describeNode, isStandard } from './nodes.js';
import type { GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto } from './schema.js';

/** Before this version of the format, an initializer must also be an input. */
export const FREE_INITIALIZERS = 4;

/** The version of the standard operators. It is 0 for a model that imports none. */
export const opsetOf = ({ opsetImport }: Pick<ModelProto, 'opsetImport'>): number =>
  opsetImport.find(isStandard)?.version ?? 0;

export const subgraphsOf = (node: NodeProto): GraphProto[] =>
  node.attribute.flatMap(({ g, graphs }) => (g ? [g, ...graphs] : graphs));

/** A copy of a node, with each of its own subgraphs changed. */
export function mapSubgraphs(node: NodeProto, change: (graph: GraphProto) => GraphProto): NodeProto {
  const attribute = node.attribute.map((own) => ({
    ...own,
    ...(own.g && { g: change(own.g) }),
    graphs: own.graphs.map((graph) => change(graph)),
  }));
  return { ...node, attribute };
}

const withSubgraphs = (graph: GraphProto): GraphProto[] => [
  graph,
  ...graph.node.flatMap(subgraphsOf).flatMap(withSubgraphs),
];

/**
 * The main graph first, then all others: the branches and bodies of nodes, in functions too, and those for training.
 */
export function graphsOf({ graph, functions, trainingInfo }: ModelProto): GraphProto[] {
  const training = trainingInfo.flatMap(({ initialization, algorithm }) =>
    [initialization ?? [], algorithm ?? []].flat(),
  );
  return [graph, ...functions.flatMap(({ node }) => node.flatMap(subgraphsOf)), ...training].flatMap(withSubgraphs);
}

/** Every tensor in the file: initializers, attributes, and the parts of sparse ones. */
export function tensorsOf(model: ModelProto): TensorProto[] {
  const graphs = graphsOf(model);
  const attributes = [
    ...[...graphs, ...model.functions].flatMap(({ node }) => node.flatMap(({ attribute }) => attribute)),
    ...model.functions.flatMap(({ attributeProto }) => attributeProto),
  ];
  const sparse = [
    ...graphs.flatMap(({ sparseInitializer }) => sparseInitializer),
    ...attributes.flatMap(({ sparseTensor, sparseTensors }) => [sparseTensor, ...sparseTensors]),
  ];
  return [
    ...graphs.flatMap(({ initializer }) => initializer),
    ...attributes.flatMap(({ t, tensors }) => [t, ...tensors]),
    ...sparse.flatMap((tensor) => [tensor?.values, tensor?.indices]),
  ].filter((tensor) => tensor !== undefined);
}

export function initializerNames({ initializer, sparseInitializer }: GraphProto): string[] {
  return [...initializer.map(({ name }) => name), ...sparseInitializer.map(({ values }) => values?.name ?? '')];
}

/** The inputs that a caller must give: those without an initializer. */
export function requiredInputs(graph: GraphProto): ValueInfoProto[] {
  const initialized = new Set(initializerNames(graph));
  return graph.input.filter(({ name }) => !initialized.has(name));
}

/** The names of the values that a graph itself defines. */
export function definedNames(graph: GraphProto): string[] {
  const outputs = graph.node.flatMap(({ output }) => output);
  return [...requiredInputs(graph).map(({ name }) => name), ...initializerNames(graph), ...outputs].filter(Boolean);
}

/** The values that a node reads: its inputs, and those of the enclosing graphs that its subgraphs use. */
export function namesRead(node: NodeProto): string[] {
  const captured = subgraphsOf(node).flatMap((graph) => {
    const own = new Set(definedNames(graph));
    return readsOf(graph).filter((name) => !own.has(name));
  });
  return [...node.input, ...captured].filter(Boolean);
}

/** The values that a graph's nodes and outputs read, each as often as it is read. */
export function readsOf({ node, output }: GraphProto): string[] {
  return [...node.flatMap(namesRead), ...output.map(({ name }) => name)];
}

export const producersOf = (nodes: readonly NodeProto[]): Map<string, NodeProto> =>
  new Map(nodes.flatMap((node) => node.output.map((name) => [name, node] as const)));

/** The nodes, each after those that it reads from, and otherwise in the file's order. A cycle is refused. */
export function sortedNodes(nodes: readonly NodeProto[], file?: string): NodeProto[] {
  const producers = producersOf(nodes);
  const sorted = new Set<NodeProto>();
  const open = new Set<NodeProto>();
  const stack = nodes.map((node) => ({ node, isLeaving: false })).reverse();
  for (let top = stack.pop(); top; top = stack.pop()) {
    const { node, isLeaving } = top;
    if (isLeaving) sorted.add(node);
    if (sorted.has(node)) continue;
    if (open.has(node)) throw fileError(file, `has a cycle: ${describeNode(node)} depends on its own result`);
    open.add(node);
    stack.push({ node, isLeaving: true });
    for (const name of namesRead(node).reverse()) {
      const producer = producers.get(name);
      if (producer) stack.push({ node: producer, isLeaving: false });
    }
  }
  return [...sorted];
}

/** Refuses a main graph in which a value is defined twice, is never defined, or depends on itself. */
export function checkGraph(graph: GraphProto, file?: string): void {
  const defined = new Set<string>();
  for (const name of definedNames(graph)) {
    if (defined.has(name)) throw fileError(file, `defines the value '${printable(name)}' twice`);
    defined.add(name);
  }
  const missing = readsOf(graph).find((name) => !defined.has(name));
  if (missing !== undefined)
    throw fileError(file, `uses the value '${printable(missing)}', which nothing in it defines`);
  sortedNodes(graph.node, file);
}
