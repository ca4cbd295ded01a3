/** A contraction as a graph: tensors are vertices, and indices are edges. */
import { formatIndexMap, Namer } from '../codegen/explain/formula.js';
import { groupMembers, type Index, type IndexMap, plainIndex } from '../ir/index-map.js';
import { uncast } from '../ir/naming.js';
import { type ContractNode, type Node, type Role, scalarValue } from '../ir/node.js';
import { numberText } from '../ir/notation/print-node.js';
import { formatShape, hinted, type Size } from '../ir/size.js';

export type TensorKind = Role | 'const' | 'computed';

export interface Vertex {
  /** A junction sums or shares an index that does not have exactly two ends. A window is an index expression. */
  readonly kind: TensorKind | 'junction' | 'window';
  /** Written inside the vertex, or beside a junction. */
  readonly text: string;
  /** Its tooltip. */
  readonly title: string;
}

export interface Edge {
  readonly from: number;
  /** Absent for an open leg, which is an index of the result. */
  readonly to?: number;
  /** Such as `i=64`; one for each index, where several run as one edge. */
  readonly names: readonly string[];
  /** The product of the sizes of its indices. */
  readonly size: number;
  /** Whether a junction or an open leg shows its name already. */
  readonly isSpoke?: boolean;
}

export interface Graph {
  readonly title: string;
  readonly vertices: readonly Vertex[];
  readonly edges: readonly Edge[];
}

/** More parallel edges than these are drawn as one thick edge. */
const MAX_APART = { legs: 6, bonds: 2 };

const sized = (name: string, size: Size): string => `${name}${typeof size === 'number' ? '=' : '~'}${hinted(size)}`;

function tensorVertex(operand: Node): Vertex {
  const node = uncast(operand);
  const value = scalarValue(node);
  const text =
    node.kind === 'input' ? node.name : (node.label ?? (value === undefined ? '' : numberText(value, node.dtype)));
  const kind = node.kind === 'input' ? node.role : node.kind === 'constant' ? 'const' : 'computed';
  return { kind, text, title: `${kind} ${text}${formatShape(node.shape)}: ${node.dtype}` };
}

/** Joins parallel edges where there are too many to draw apart. */
function bundled(edges: readonly Edge[]): Edge[] {
  const parallel = new Map<string, Edge[]>();
  for (const edge of edges) {
    const key = [edge.from, edge.to].sort().join();
    parallel.set(key, [...(parallel.get(key) ?? []), edge]);
  }
  return [...parallel.values()].flatMap((group) => {
    const [{ from, to }] = group;
    if (group.length <= (to === undefined ? MAX_APART.legs : MAX_APART.bonds)) return group;
    const size = group.reduce((product, edge) => product * edge.size, 1);
    return { from, to, size, names: group.flatMap(({ names }) => names) };
  });
}

class GraphBuilder {
  readonly vertices: Vertex[] = [];
  readonly edges: Edge[] = [];
  readonly nameOf = new Namer<Index>(({ name }) => name).name;
  /** Where each index ends: at a vertex, or in the result. */
  private readonly ends = new Map<Index, (number | undefined)[]>();

  add(vertex: Vertex): number {
    return this.vertices.push(vertex) - 1;
  }

  /** Adds an axis of a tensor, or without one, of the result. The members of a group count as axes of their own. */
  attach(map: IndexMap, size: Size, tensor?: number): void {
    const index = plainIndex(map);
    const members = index && hinted(index.size) === hinted(size) ? [index] : groupMembers(map, size);
    if (members) {
      for (const member of members) this.end(member, tensor);
      return;
    }
    const text = formatIndexMap(map, this.nameOf);
    const window = this.add({ kind: 'window', text, title: `position ${text}` });
    this.edges.push({ from: window, to: tensor, names: [sized('', size).replace('=', '')], size: hinted(size) });
    for (const term of map.terms) this.end(term.index, window);
  }

  /** Connects the ends of each index: two by an edge, and any other number through a junction. */
  connect(): void {
    for (const [index, ends] of this.ends) {
      const name = sized(this.nameOf(index), index.size);
      const edge = { names: [name], size: hinted(index.size) };
      const [first, second] = ends.toSorted(); // An open end sorts last.
      if (ends.length === 2 && first !== undefined) this.edges.push({ from: first, to: second, ...edge });
      else {
        const from = this.add({ kind: 'junction', text: ends.includes(undefined) ? '' : name, title: name });
        for (const to of ends) this.edges.push({ from, to, ...edge, isSpoke: to !== undefined });
      }
    }
  }

  private end(index: Index, vertex: number | undefined): void {
    const ends = this.ends.get(index) ?? [];
    ends.push(vertex);
    this.ends.set(index, ends);
  }
}

export function graphOf(node: ContractNode): Graph {
  const builder = new GraphBuilder();
  const tensors = node.operands.map((operand) => builder.add(tensorVertex(operand.node)));
  for (const [k, operand] of node.operands.entries())
    for (const [at, map] of operand.axes.entries()) builder.attach(map, operand.node.shape[at], tensors[k]);
  for (const [at, map] of node.result.entries()) builder.attach(map, node.shape[at]);
  builder.connect();
  const axes = node.result.map((map, at) => formatIndexMap(map, builder.nameOf, node.shape[at]));
  const title = `${node.label ?? 'result'}[${axes.join(', ')}]`;
  return { title, vertices: builder.vertices, edges: bundled(builder.edges) };
}

/** The connected parts of a graph, in the order of their first vertices. */
export function componentsOf({ title, vertices, edges }: Graph): Graph[] {
  // Union-find, with path halving.
  const leaders = vertices.map((_, at) => at);
  const leaderOf = (vertex: number): number => {
    let at = vertex;
    while (leaders[at] !== at) {
      leaders[at] = leaders[leaders[at]];
      at = leaders[at];
    }
    return at;
  };
  for (const { from, to = from } of edges) leaders[leaderOf(to)] = leaderOf(from);
  const parts = new Map<number, { title: string; vertices: Vertex[]; edges: Edge[] }>();
  const numbers = vertices.map((vertex, at) => {
    const part = parts.get(leaderOf(at)) ?? { title, vertices: [], edges: [] };
    parts.set(leaderOf(at), part);
    return part.vertices.push(vertex) - 1;
  });
  for (const { from, to, ...rest } of edges)
    parts.get(leaderOf(from))?.edges.push({ ...rest, from: numbers[from], to: to === undefined ? to : numbers[to] });
  return [...parts.values()];
}
