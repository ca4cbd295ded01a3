/**
 * The tensor diagram of a program, as SVG: the same text every time. It has no background, no style sheet and no
 * script, and its colors are of middle lightness, so that it reads on light and dark pages alike.
 */
import { indicesFor, plain } from '../ir/index-map.js';
import { mergeContractions } from '../ir/merge.js';
import { withNames } from '../ir/naming.js';
import { type ContractNode, isView } from '../ir/node.js';
import { count } from '../ir/notation/source.js';
import { allNodesOf, type Program, rewrite } from '../ir/program.js';
import { asOrdinary } from '../ir/semiring.js';
import type { RoutedEdge, Shape, TextLabel } from './compose.js';
import { caption, column, element, type Figure, flow, rounded, row, shifted, textAt } from './figure.js';
import { componentsOf, type Edge, type Graph, graphOf, type TensorKind, type Vertex } from './graph.js';
import { type Scene, sceneOf } from './scene.js';
import { escapedForXml, FONT, FONT_SIZES, LINE_HEIGHT, shortened } from './text.js';

const INK = '#727c8a';
const OPEN = '#c2610c';
const TENSORS: Record<TensorKind, string> = {
  input: '#2f6fde',
  param: '#12846e',
  state: '#c23f7d',
  const: '#8a7516',
  computed: '#7d5bd6',
};
const FILLS: Record<Vertex['kind'], string> = { ...TENSORS, junction: INK, window: '#667080' };

/** With more vertices than this, a network is drawn small and without text. */
const MAX_LABELLED = 48;
/** The layout's time and memory grow with the square of this. */
const MAX_VERTICES = 2500;
const MARGIN = 12;
const DEFAULT_WIDTH = 860;
/** The pixels between the parts of a page. */
const GAPS = { panels: 44, components: 24, compactComponents: 16, title: 14, key: 20, swatch: 6 };
/** The thickness of an edge of one index, and of several. */
const THICKNESS = { single: 1.8, bundle: 4.5 };
/** Without labels, the sizes from thin to thick span at least this many doublings. */
const MIN_OCTAVES = 4;
const SWATCH_RADIUS = 5;
/** In characters: a panel's title, and the description for screen readers. */
const MAX_TITLE_LENGTH = 60;
const MAX_DESCRIPTION_LENGTH = 200;

const tooltip = (text: string): string => element('title', {}, escapedForXml(text));

function drawShape({ kind, text, title, x, y, width, height }: Shape): string {
  const box = { x: x - width / 2, y: y - height / 2, width, height, rx: kind === 'window' ? height / 5 : height / 2 };
  const style = { fill: '#fff', 'font-weight': kind === 'window' ? 'normal' : 'bold' };
  const size = kind === 'window' ? FONT_SIZES.window : FONT_SIZES.tensor;
  const name = text && kind !== 'junction' ? textAt(text, x, y, size, style) : '';
  return element('g', { class: kind }, tooltip(title) + element('rect', { ...box, fill: FILLS[kind] }) + name);
}

function drawEdge({ edge, curve }: RoutedEdge, thickness: number): string {
  const [start, ...rest] = curve.map(({ x, y }) => `${rounded(x)} ${rounded(y)}`);
  // A line, a quadratic or a cubic curve, by the number of points.
  const d = `M${start}${'LQC'[rest.length - 1]}${rest.join(' ')}`;
  const kind = edge.to === undefined ? 'leg' : 'bond';
  const stroke = kind === 'leg' ? OPEN : INK;
  return element(
    'path',
    { class: kind, d, fill: 'none', stroke, 'stroke-width': thickness },
    tooltip(edge.names.join(', ')),
  );
}

function drawLabel({ lines, x, y, isOpen }: TextLabel): string[] {
  const top = y - ((lines.length - 1) * LINE_HEIGHT) / 2;
  const style: Record<string, string> = isOpen ? { class: 'open', fill: OPEN } : {};
  return lines.map((line, at) => textAt(line, x, top + at * LINE_HEIGHT, FONT_SIZES.label, style));
}

function drawScene({ shapes, routes, labels, bounds }: Scene, thicknessOf: (edge: Edge) => number): Figure {
  const { x, y, width, height } = bounds;
  const parts = [
    ...routes.map((route) => drawEdge(route, thicknessOf(route.edge))),
    ...shapes.map(drawShape),
    ...labels.flatMap(drawLabel),
  ];
  return { width, height, markup: shifted(parts.join('\n'), width / 2 - x, height / 2 - y) };
}

/** Without labels, an edge shows its size by its thickness, and a caption gives the range. */
function drawCompact(graph: Graph, width: number): Figure[] {
  const sizes = [...new Set(graph.edges.map(({ size }) => size))].sort((a, b) => a - b);
  const tensors = count(graph.vertices.filter(({ kind }) => kind in TENSORS).length, 'tensor');
  const range = sizes.length > 1 ? `from size ${sizes[0]} (thin) to ${sizes.at(-1)} (thick)` : `of size ${sizes[0]}`;
  const summary = caption(sizes.length > 0 ? `${tensors}, edges ${range}` : tensors, FONT_SIZES.label);
  if (graph.vertices.length > MAX_VERTICES) return [summary, caption('too many to draw', FONT_SIZES.label)];
  const least = Math.max(1, sizes[0]);
  const octaves = Math.max(MIN_OCTAVES, Math.log2((sizes.at(-1) ?? 1) / least));
  const thicknessOf = ({ size }: Edge): number => 1 + (2 * Math.log2(size / least || 1)) / octaves;
  const parts = componentsOf(graph).map((part) => drawScene(sceneOf(part, true), thicknessOf));
  return [flow(parts, width, GAPS.compactComponents), summary];
}

function drawGraph(graph: Graph, width: number): Figure {
  const title = caption(shortened(graph.title, MAX_TITLE_LENGTH), FONT_SIZES.title, {
    class: 'heading',
    'font-weight': 'bold',
  });
  if (graph.vertices.length > MAX_LABELLED) return column([title, ...drawCompact(graph, width)], GAPS.title);
  const thicknessOf = ({ names }: Edge): number => (names.length > 1 ? THICKNESS.bundle : THICKNESS.single);
  const parts = componentsOf(graph).map((part) => drawScene(sceneOf(part, false), thicknessOf));
  return column([title, flow(parts, width, GAPS.components, 0)], GAPS.title);
}

/** The kinds of tensor, when there are several. */
function drawKey(graphs: readonly Graph[]): Figure[] {
  const kinds = new Set<string>(graphs.flatMap(({ vertices }) => vertices.map(({ kind }) => kind)));
  const entries = Object.entries(TENSORS).flatMap(([kind, fill]) => {
    const r = SWATCH_RADIUS;
    const swatch = { width: 2 * r, height: 2 * r, markup: element('circle', { cx: r, cy: r, r, fill }) };
    return kinds.has(kind) ? row([swatch, caption(kind, FONT_SIZES.label)], GAPS.swatch) : [];
  });
  return entries.length > 1 ? [row(entries, GAPS.key)] : [];
}

/** The products of tensors. A program with none shows its sums, or else its views, or else just its results. */
function contractionsOf(source: Program): ContractNode[] {
  // Naming before the merge gives the names that `explain` prints. Naming after it covers the nodes that it made.
  const merged = mergeContractions(withNames(source));
  const program = withNames(rewrite(merged, (node) => (node.kind === 'semiring' ? asOrdinary(node) : node)));
  const all = allNodesOf(program).filter((node) => node.kind === 'contract');
  const products = all.filter(({ operands }) => operands.filter(({ axes }) => axes.length > 0).length > 1);
  const results = [...program.outputs, ...program.updates].map(({ name, node }): ContractNode => {
    const axes = indicesFor(node.shape).map(plain);
    return { ...node, label: name, kind: 'contract', operands: [{ node, axes }], result: axes };
  });
  return [products, all.filter((node) => !isView(node)), all].find((nodes) => nodes.length > 0) ?? results;
}

/** Each contraction of the program, in rows that wrap at `width` pixels. */
export function drawDiagram(program: Program, width = DEFAULT_WIDTH): string {
  const graphs = contractionsOf(program).map(graphOf);
  const panels = graphs.map((graph) => drawGraph(graph, width));
  const page = column([flow(panels, width, GAPS.panels, 0), ...drawKey(graphs)], GAPS.key);
  const size = { width: Math.ceil(page.width) + 2 * MARGIN, height: Math.ceil(page.height) + 2 * MARGIN };
  const attributes = {
    xmlns: 'http://www.w3.org/2000/svg',
    ...size,
    viewBox: `0 0 ${size.width} ${size.height}`,
    role: 'img',
    'aria-label': `Tensor diagram of ${shortened(graphs.map(({ title }) => title).join(', '), MAX_DESCRIPTION_LENGTH)}`,
    fill: INK,
    'font-family': FONT,
    'text-anchor': 'middle',
    'stroke-linecap': 'round',
  };
  return `${element('svg', attributes, `\n${shifted(page.markup, MARGIN, MARGIN)}\n`)}\n`;
}
