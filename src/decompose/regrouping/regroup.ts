/**
 * Finds the ways to cut a weight's axes into parts under which it is nearest to a low rank, and the forms over them.
 * Every way to cut an axis in two is ranked on a coarse sample, and the best few again on a fine one.
 *   784 inputs that are an image have a far lower rank as [28, 28] than as [16, 49]
 */

import { elementCount } from '../../base/tensor.js';
import { type Labels, type Modes, parametersOf, sizesOf, volume, without } from '../diagram.js';
import { splitSize } from '../split.js';
import {
  type Form,
  formOf,
  methodsOf,
  regrouped,
  type SearchedWeight,
  type SearchMethod,
  siteKey,
  unsplit,
} from './form.js';
import { COARSE, FINE, type RankEstimator } from './rank-estimator.js';

/** How many of the candidates that were sifted get a closer look. */
const SHORT_LIST = 6;
/** A part of this size or more is worth cutting again. */
const LARGE_PART = 64;
/** With more parts than this, the axes that are never cut stay together. */
const MAX_PARTS = 6;

/** A regrouping must promise a size this many times smaller for each axis that it cuts. */
const CUT_PENALTY = 2;
/** The same, in all, for one that the graph's shapes suggest. */
const HINT_PENALTY = 1.4;

export const sortedBy = <T>(items: readonly T[], score: (item: T) => number): T[] =>
  items
    .map((item) => ({ item, score: score(item) }))
    .sort((a, b) => a.score - b.score)
    .map(({ item }) => item);

export const distinctBy = <T>(items: readonly T[], key: (item: T) => string): T[] => [
  ...items.reduce((seen, item) => seen.set(key(item), seen.get(key(item)) ?? item), new Map<string, T>()).values(),
];

function halvings(size: number): number[][] {
  const low = Array.from({ length: Math.floor(Math.sqrt(size)) - 1 }, (_, at) => at + 2).filter((n) => size % n === 0);
  return [...new Set([...low, ...low.map((n) => size / n)])].map((n) => [n, size / n]);
}

/** Balanced parts, if the size has them without padding. */
function evenly(size: number, count: number): number[] {
  const parts = splitSize(size, count);
  return elementCount(parts) === size ? parts : count > 2 ? evenly(size, count - 1) : [size];
}

/** The atoms of a regrouping: the sets of parts that a form's sites are made of. */
function atomsOf({ inputAxis, outputAxis }: SearchedWeight, modes: Modes, most = MAX_PARTS): Labels[] {
  const own = [...modes.output[outputAxis], ...modes.output[inputAxis]];
  const others = without(modes.output.flat(), own);
  const together = own.length + others.length > most && others.length > 0;
  return [...own.map((label) => [label]), ...(together ? [others] : others.map((label) => [label]))];
}

/** Every set of atoms but none and all. The set of number n is at n - 1. */
function subsets(modes: Modes, atoms: readonly Labels[]): Labels[] {
  return Array.from({ length: Math.max(0, 2 ** atoms.length - 2) }, (_, at) => {
    const chosen = atoms.filter((_, bit) => (at + 1) & (1 << bit)).flat();
    return modes.output.flat().filter((label) => chosen.includes(label));
  });
}

interface Unfolding {
  readonly modes: Modes;
  readonly site: Labels;
}

function bestCut(estimator: RankEstimator, cuts: readonly Unfolding[]): Unfolding[] {
  const ranked = (list: readonly Unfolding[], sample: number): Unfolding[] =>
    sortedBy(list, ({ modes, site }) => estimator.estimatedSize(modes, site, sample));
  return ranked(ranked(cuts, COARSE).slice(0, SHORT_LIST), FINE).slice(0, 1);
}

/** The best way to cut in two the input axis, the output axis, and both at once. */
function bestHalvings(weight: SearchedWeight, estimator: RankEstimator): number[][][] {
  const axes = [weight.inputAxis, weight.outputAxis];
  const [inputs, outputs] = axes.map((axis) => weight.tensor.shape[axis]);
  const kinds = [
    halvings(inputs).map((parts) => regrouped(weight, parts, [outputs])),
    halvings(outputs).map((parts) => regrouped(weight, [inputs], parts)),
    halvings(inputs).flatMap((parts) => halvings(outputs).map((others) => regrouped(weight, parts, others))),
  ];
  const cutsOf = (modes: Modes): Unfolding[] => {
    const halved = axes.map((axis) => modes.output[axis]).filter((labels) => labels.length === 2);
    const separates = (site: Labels): boolean =>
      site.includes(halved[0][0]) && halved.every((labels) => without(labels, site).length === 1);
    return subsets(modes, atomsOf(weight, modes, 0))
      .filter(separates)
      .map((site) => ({ modes, site }));
  };
  return kinds
    .flatMap((kind) => bestCut(estimator, kind.flatMap(cutsOf)))
    .map(({ modes }) => axes.map((axis) => sizesOf(modes, modes.output[axis])));
}

/** Two parts with the larger cut again, as an image is into rows and columns. */
function refined(parts: readonly number[]): number[] {
  const largest = parts.indexOf(Math.max(...parts));
  if (parts.length !== 2 || parts[largest] < LARGE_PART) return [...parts];
  return parts.toSpliced(largest, 1, ...evenly(parts[largest], 2));
}

/** The regroupings worth trying, from the most promising. Each axis that is cut must earn its place. */
export function regroupings(weight: SearchedWeight, estimator: RankEstimator, method?: SearchMethod): Modes[] {
  if (method === 'svd') return [unsplit(weight)];
  const [inputs, outputs] = [weight.inputAxis, weight.outputAxis].map((axis) => weight.tensor.shape[axis]);
  const hinted = weight.hints.map((parts) => regrouped(weight, parts, [outputs]));
  const found = [
    unsplit(weight),
    ...hinted,
    ...bestHalvings(weight, estimator).map((halves) => regrouped(weight, refined(halves[0]), refined(halves[1]))),
    regrouped(weight, evenly(inputs, 3), evenly(outputs, 3)),
  ];
  const score = (modes: Modes): number => {
    const cuts = subsets(modes, atomsOf(weight, modes)).map((site) => ({ modes, site }));
    const [promise = Infinity] = bestCut(estimator, cuts).map(({ site }) => estimator.estimatedSize(modes, site, FINE));
    const cutAxes = modes.output.filter((labels) => labels.length > 1).length;
    return promise * (hinted.includes(modes) ? HINT_PENALTY : CUT_PENALTY ** cutAxes);
  };
  return sortedBy(
    distinctBy(found, ({ sizes }) => JSON.stringify([...sizes])),
    score,
  );
}

/** The sites whose bases a form is made from. */
export const endsOf = ({ sites }: Form): Labels[] => (sites.length === 2 ? [sites[0]] : [sites[0], sites[2]]);

/** The share of the weight's size that a form takes at the effective ranks. */
export function estimatedSizeOf(estimator: RankEstimator, form: Form, sample = FINE): number {
  const ranks = endsOf(form).map((site) => estimator.effectiveRank(form, site, sample));
  return parametersOf(form, ranks) / volume(form, form.output.flat());
}

export const formKey = (form: Form): string => form.sites.map((site) => siteKey(form, site)).join('|');

/** The ways to deal the parts out to two sites, the smaller first, and to the two ends and the middle of a train. */
function siteAssignments(weight: SearchedWeight, modes: Modes): Labels[][] {
  const labels = modes.output.flat();
  const sets = subsets(modes, atomsOf(weight, modes));
  const pairs = sets
    .slice(0, sets.length / 2)
    .map((site) => sortedBy([site, without(labels, site)], (side) => volume(modes, side)));
  const trains = sets.flatMap((first, at) =>
    sets.flatMap((last, other) => {
      if (other <= at || (at + 1) & (other + 1) || first.length + last.length === labels.length) return [];
      return [[first, without(labels, [...first, ...last]), last]];
    }),
  );
  return [...pairs, ...trains];
}

/** The products and trains over these regroupings that a method allows, without repeats. */
export function formsOver(weight: SearchedWeight, regroupings: readonly Modes[], method?: SearchMethod): Form[] {
  const forms = regroupings.flatMap((modes) =>
    siteAssignments(weight, modes).flatMap((sites) => {
      const methods = methodsOf(weight, modes, sites);
      return method && !methods.includes(method) ? [] : [formOf(method ?? methods[0], modes, sites)];
    }),
  );
  return distinctBy(forms, formKey);
}

/** Sums of outer products over three to five sites: the parts, with the window whole or not. */
export function cpFormsOver(weight: SearchedWeight, modes: Modes): Form[] {
  const choices = [atomsOf(weight, modes, 0), atomsOf(weight, modes)];
  const forms = choices.filter(({ length }) => length >= 3 && length <= 5).map((sites) => formOf('cp', modes, sites));
  return distinctBy(forms, formKey);
}
