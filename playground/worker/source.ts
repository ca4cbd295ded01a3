/** The editor holds a spec, or an einsum and its shapes as `einloom explain` takes them. */
import { printSpec } from '../../src/ir/notation/print.js';
import { parseShapedEinsum } from '../../src/ir/notation/shaped.js';
import { located } from '../../src/ir/notation/source.js';
import { parseSpec } from '../../src/ir/notation/spec.js';
import type { Program } from '../../src/ir/program.js';
import { STATEMENT } from '../statements.js';

const SHAPE = /^(\d[^\]]*|scalar)$/;

/** A spec with a misspelt first word still has brackets or an equals sign, and gets a spec's error. */
function isEinsum(code: string): boolean {
  return code.startsWith('[') || (code !== '' && !STATEMENT.test(code) && !/[[=]/.test(code));
}

export function readSource(text: string): { program: Program; spec: string } {
  // Comments and a shell's quotes become spaces, so that a mistake keeps its place.
  const code = text.replace(/#.*|["']/g, (match) => ' '.repeat(match.length));
  if (!isEinsum(code.trim())) return { program: parseSpec(text), spec: text };
  const words = [...code.matchAll(/\S+/g)];
  const shapes = words.slice(words.findLastIndex(([word]) => !SHAPE.test(word)) + 1);
  const expression = code.slice(0, shapes[0]?.index);
  const sizes = shapes.map(([word]) => word);
  const program = located({ text, offset: words[0].index }, () => parseShapedEinsum(expression, sizes));
  return { program, spec: printSpec(program) };
}
