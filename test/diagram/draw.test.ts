import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { drawDiagram } from '../../src/diagram/draw.js';
import { graphOf } from '../../src/diagram/graph.js';
import { sceneOf } from '../../src/diagram/scene.js';
import { input } from '../../src/ir/build.js';
import { mergeContractions } from '../../src/ir/merge.js';
import { withNames } from '../../src/ir/naming.js';
import { buildEinsum } from '../../src/ir/notation/einsum.js';
import { parseShapedEinsum } from '../../src/ir/notation/shaped.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import { nodesOf } from '../../src/ir/program.js';
import { example, Folder, ROOT } from '../cli/support.js';
import { chain, randomRegular } from '../plan/networks.js';

const einsum = (line: string) => parseShapedEinsum(line.split(' ')[0], line.split(' ').slice(1));
const graphFor = (program) => graphOf(program.outputs[0].node);
const headings = (svg: string) => [...svg.matchAll(/class="heading"[^>]*>([^<]*)/g)].map(([, text]) => text);

function networkOf({ inputs: labels, output, sizes }) {
  const inputs = labels.map((own, at) =>
    input(
      `#${at}`,
      own.map((label) => sizes[label]),
    ),
  );
  return { inputs, outputs: [{ name: 'y', node: buildEinsum({ inputs: labels, output }, inputs) }], updates: [] };
}

/** Each edge as `end names end`, with a junction as a dot and an open end as nothing. */
function edgesOf({ vertices, edges }) {
  const end = (at) => (vertices[at]?.kind === 'junction' ? '.' : (vertices[at]?.text ?? ''));
  return edges.map(({ from, to, names }) => `${end(from)} ${names} ${end(to)}`.trim()).sort();
}

function overlaps(boxes) {
  const meet = (a, b) =>
    Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (a.height + b.height) / 2;
  return boxes.flatMap((a, at) => boxes.slice(0, at).flatMap((b) => (meet(a, b) ? [[a, b]] : [])));
}

test.each([
  ['ij,jk->ik 2x3 3x4', ['#0 i=2', '#0 j=3 #1', '#1 k=4']],
  ['ii 3x3', ['#0 i=3 #0']],
  ['ij->i 2x3', ['#0 i=2', '. j=3 #0']],
  ['b,b->b 5 5', ['. b=5', '. b=5 #0', '. b=5 #1']],
  ['abc,abc 1x2x3 1x2x3', ['#0 a=1,b=2,c=3 #1']],
  ['[(i\tj)],[j]->[i] 6 2', ['#0 i=3', '#0 j=2 #1']],
  ['[h+p],[p]->[h] 9 3', ['#1 p=3 h + p', 'h + p 9 #0', 'h + p h=7']],
])('the edges of %s', (line, edges) => {
  expect(edgesOf(graphFor(einsum(line)))).toEqual(edges);
});

test('a chain is a level line in its own order', () => {
  const { shapes } = sceneOf(graphFor(einsum('ij,jk,kl,lm 2x3 3x4 4x5 5x6')), false);
  expect(new Set(shapes.map(({ y }) => y + 0)).size).toBe(1);
  expect(shapes.toSorted((a, b) => a.x - b.x)).toEqual(shapes);
});

test.each(readdirSync(join(ROOT, 'examples')).filter((name) => name.endsWith('.tn')))(
  'nothing overlaps in %s',
  (name) => {
    const program = mergeContractions(withNames(parseSpec(example(name))));
    const products = nodesOf(program).filter(
      (node) => node.kind === 'contract' && node.label && node.operands.length > 1,
    );
    expect(products).not.toEqual([]);
    for (const node of products) {
      const { shapes, labels } = sceneOf(graphOf(node), false);
      expect(overlaps([...shapes, ...labels])).toEqual([]);
    }
  },
);

test.each([
  ['chain', chain(200, () => 2)],
  ['random network', randomRegular(1, 200, 3)],
])('a %s of 200 tensors fits a page, with none hidden', (_, network) => {
  const { shapes, bounds } = sceneOf(graphFor(networkOf(network)), true);
  expect([shapes.length, overlaps(shapes)]).toEqual([200, []]);
  expect(Math.max(bounds.width, bounds.height)).toBeLessThan(1000);
});

test('a network that is too large says so', () => {
  expect(drawDiagram(networkOf(chain(2600, () => 2)))).toMatch(/2600 tensors.*too many to draw/s);
});

test.each([
  [
    'dim i = 2, j = 0\ninput a[i, j], b[j]\noutput y[i] = relu(a[i, j] * exp(b[j])), z[] = b[j] * b[j]',
    ['y.2[i]', 'z[]'],
  ],
  ['dim i = 2\ninput a[i]\noutput y[i] = exp(a[i])', ['y[i]']],
  ['input a[]\noutput y = a', ['y[]']],
])('a spec is drawn by its contractions, or else by its results (%#)', (spec, expected) => {
  const svg = drawDiagram(parseSpec(spec));
  expect(headings(svg)).toEqual(expected);
  expect(svg).not.toMatch(/NaN|Infinity|undefined/);
});

test('names stay text', () => {
  const name = JSON.stringify('</text>"&\u0000\ud800');
  const svg = drawDiagram(parseSpec(`dim ${name} = 2\ninput ${name}[${name}]\noutput "<a>"[] = ${name}[${name}]`));
  expect(svg).toContain('&#60;/text&#62;&#34;&#38;  ');
  expect(new Set(svg.match(/(?<=<)\w+/g))).toEqual(new Set(['svg', 'g', 'text', 'path', 'title', 'rect']));
});

test('the command writes the same drawing, with the names of its orders, and only to an SVG file', () => {
  const spec = 'dim i = 2, j = 3\ninput a[i, j], b[j], c[i]\noutput y[] = relu(a[i, j] * b[j] * c[i])';
  const folder = new Folder({ 'a.tn': spec, 'spec.svg': spec });
  expect(folder.einloom('explain', 'a.tn', '--svg', 'art/a.svg')).toContain('Order of y.1');
  expect(String(folder.read('art/a.svg'))).toBe(drawDiagram(parseSpec(spec)));
  expect(headings(String(folder.read('art/a.svg')))).toEqual(['y.1[]']);
  folder.expectRefusal(['explain', 'ij', '2x2', '--svg', 'a.tn'], 'ends in .svg');
  folder.expectRefusal(['explain', 'spec.svg', '--svg', 'spec.svg'], 'would overwrite');
});
