/** Contractions of two tensors with many shuffled axes, in the form of `workloads.json`. */
import { readFileSync } from 'node:fs';
import { product } from './data.js';

const withDefaults = (workload) => ({ constant: [], path: [workload.shapes.map((_, at) => at)], ...workload });

export const HIGH_ORDER = JSON.parse(readFileSync(new URL('high-order.json', import.meta.url), 'utf8')).map(
  withDefaults,
);

/** `sizeOf` gives the size of each letter. */
export function contraction(group, expr, sizeOf, dtype = 'f32') {
  const terms = expr.split('->')[0].split(',');
  const shapes = terms.map((term) => [...term].map(sizeOf));
  const flops = 2 * product([...new Set(terms.join(''))].map(sizeOf));
  return withDefaults({ name: expr, group, expr, shapes, flops, dtype });
}

export function withShapes(group, expr, shapes) {
  const terms = expr.split('->')[0].split(',');
  const sizes = new Map(terms.flatMap((term, at) => [...term].map((letter, axis) => [letter, shapes[at][axis]])));
  return contraction(group, expr, (letter) => sizes.get(letter));
}

/**
 * The 24 contractions of the TCCG benchmark (Springer and Bientinesi, 2018), as result-left-right and column-major, as
 * they are published. In the thin ones, `j` has a size of 24.
 */
const TCCG_SQUARE = `ij-ik-kj ij-ikl-ljk ij-kil-lkj ijk-ikl-lj ijk-ilk-jl ijk-ilmk-mjl ijkl-imjn-lnkm ijkl-imjn-nlmk
  ijkl-minl-njmk aqrs-pa-pqrs abrs-qb-aqrs abcs-rc-abrs abcijk-ijma-mkbc abcijk-ijmb-mkac abcijk-ijmc-mkab abcijk-ikmb-mjac`;
const TCCG_THIN = `abj-bka-kj ajb-kba-jk abjc-cbka-kj ajbc-ckba-jk abjc-kbac-jk abjcd-dkbac-jk adbjc-cbdka-kj ajbdc-ckbad-jk`;
const THIN_SIZE = 24;
/** Of the tensor with the most axes. The benchmark has about 25 times as many, which would take minutes here. */
const TCCG_ELEMENTS = 2 ** 21;

function tccg(group, encoded) {
  const [result, left, right] = encoded.split('-').map((term) => [...term].reverse().join(''));
  const side = TCCG_ELEMENTS ** (1 / Math.max(result.length, left.length, right.length));
  const isContiguous = (letter) => [result, left, right].some((term) => term.endsWith(letter));
  const sizeOf = (letter) => {
    if (group === 'tccg-thin' && letter === 'j') return THIN_SIZE;
    return isContiguous(letter) ? 24 * Math.ceil(side / 24) : 4 * Math.round(side / 4);
  };
  return contraction(group, `${left},${right}->${result}`, sizeOf);
}

export const TCCG = Object.entries({ tccg: TCCG_SQUARE, 'tccg-thin': TCCG_THIN }).flatMap(([group, list]) =>
  list.split(/\s+/).map((encoded) => tccg(group, encoded)),
);
