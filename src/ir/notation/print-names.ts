/** The names in a printed spec. Names that are already distinct are kept, so printing a parsed print changes nothing. */
import type { Index } from '../index-map.js';
import type { InputNode, Node } from '../node.js';
import type { Program } from '../program.js';
import { formatDerivation, formatSize, type OpenDim, openDimsOf, openSize, type Size, sameSize } from '../size.js';
import { isIdentifier } from './lexer.js';

const DIMS_PER_LINE = 8;

export function quoted(name: string): string {
  if (isIdentifier(name) && name !== 'inf' && name !== 'nan') return name;
  return JSON.stringify(name).replaceAll('\uFFFD', '\\ufffd');
}

export function sizeText(size: Size): string {
  return formatSize(size, ({ name, derived }) => (derived ? formatDerivation(derived, sizeText) : quoted(name)));
}

/** A distinct name for each node: that of the input or the output that it is, else its label, else a number. */
export function tensorNames({ inputs, outputs }: Program, nodes: readonly Node[]): Map<Node, string> {
  const names = new Map<Node, string>();
  const taken = new Set(inputs.map(({ name }) => name));
  const claim = (node: Node, name: string | undefined): void => {
    if (name === undefined || names.has(node) || taken.has(name)) return;
    names.set(node, name);
    taken.add(name);
  };
  const declared = new Set<Node>(inputs);
  // The other inputs are the carries and slices of scans.
  const labelOf = (node: Node): string | undefined => (node.kind === 'input' ? node.name : node.label);
  for (const node of nodes) if (declared.has(node)) names.set(node, (node as InputNode).name);
  for (const { name, node } of outputs) {
    claim(node, name);
    taken.add(name);
  }
  for (const node of nodes) claim(node, labelOf(node));
  const counts = new Map<string, number>();
  for (const node of nodes) {
    const stem = labelOf(node) === undefined ? 't' : `${labelOf(node)}_`;
    while (!names.has(node)) {
      counts.set(stem, (counts.get(stem) ?? 0) + 1);
      claim(node, `${stem}${counts.get(stem)}`);
    }
  }
  return names;
}

/** Every name that stands for a scalar, including those of unused inputs and second names from outputs. */
export function scalarNames({ inputs, outputs }: Program, names: ReadonlyMap<Node, string>): Set<string> {
  const all = [
    ...outputs,
    ...inputs.map((node) => ({ name: node.name, node })),
    ...[...names].map(([node, name]) => ({ name, node })),
  ];
  return new Set(all.filter(({ node }) => node.shape.length === 0).map(({ name }) => name));
}

/** The dims that a spec declares. An index takes its size from its name, so each name can have only one. */
export class DimTable {
  private readonly open: readonly OpenDim[];
  private readonly sizes: Map<string, Size>;

  constructor({ inputs }: Program) {
    this.open = openDimsOf(inputs.flatMap((node) => node.shape));
    this.sizes = new Map(this.open.map((dim) => [dim.name, openSize(dim)]));
  }

  /** A dim of the index's size, with a name like the index's own. It is declared if it is new. */
  nameFor({ name, size }: Index, isTaken: (name: string) => boolean): string {
    for (let attempt = 1; ; attempt++) {
      const candidate = attempt === 1 ? name : `${name}_${attempt}`;
      if (isTaken(candidate) || !sameSize(this.sizes.get(candidate) ?? size, size)) continue;
      this.sizes.set(candidate, size);
      return candidate;
    }
  }

  declarations(): string[] {
    const lines = this.open.map(({ name, hint }) => `dim ${quoted(name)} ~ ${hint}`);
    const fixed = [...this.sizes].slice(this.open.length).map(([name, size]) => `${quoted(name)} = ${sizeText(size)}`);
    for (let at = 0; at < fixed.length; at += DIMS_PER_LINE) {
      lines.push(`dim ${fixed.slice(at, at + DIMS_PER_LINE).join(', ')}`);
    }
    return lines;
  }
}
