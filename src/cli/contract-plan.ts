/** The plan of `einloom contract`: as it is read from a file or a checkpoint, and as it is reported and written. */
import { existsSync, statSync } from 'node:fs';
import { EinloomError } from '../base/errors.js';
import { formatBytes, formatCount, formatTable } from '../base/units.js';
import { fileError, isRecord } from '../io/bytes.js';
import { type ContractionCheckpoint, readContractionCheckpoint } from '../io/contraction-checkpoint.js';
import { type Plan, plan } from '../ops/plan.js';
import type { ContractionJob } from '../runtime/slices/contraction.js';
import { checkedJob, restore, type SavedPlan } from '../runtime/slices/saved.js';
import { localDisk, readJson } from './files.js';

/** The first of these parts in which a saved plan is for another job, in words. */
function differenceIn(saved: SavedPlan, job: ContractionJob, keys?: readonly string[]): string | undefined {
  const [old, present] = [restore(saved).source.job, checkedJob(job).job].map((each) => new Map(Object.entries(each)));
  const differs = (key: string): boolean => JSON.stringify(old.get(key)) !== JSON.stringify(present.get(key));
  const key = (keys ?? [...old.keys(), ...present.keys()]).find(differs);
  return key && ({ expression: 'another network', shapes: 'other sizes' }[key] ?? `another --${key}`);
}

/** The order and the slices of a plan that was written for this network. Its type and the like are the job's. */
export function readPlan(path: string, job: ContractionJob): Plan {
  const saved = readJson(path) as SavedPlan;
  if (!isRecord(saved) || !('version' in saved)) throw fileError(path, 'is not a plan that `einloom contract` wrote');
  const difference = differenceIn(saved, job, ['expression', 'shapes']);
  if (difference) throw fileError(path, `is a plan for ${difference}`);
  return plan({ ...saved, ...job });
}

/** The checkpoint at a path, unless nothing has been written there. It refuses one of another job. */
export async function readCheckpoint(
  path: string,
  job: ContractionJob,
  operands: string,
): Promise<ContractionCheckpoint | undefined> {
  if (!existsSync(path) || statSync(path).size === 0) return undefined;
  const checkpoint = await readContractionCheckpoint(localDisk().open(path), path);
  const difference =
    differenceIn(checkpoint.plan, job) ?? (checkpoint.operands === operands ? undefined : 'other tensors');
  if (!difference) return checkpoint;
  throw fileError(path, `is the checkpoint of another job, with ${difference}. Delete it, or choose another file`);
}

/** Refuses a plan from a file if it exceeds the limit of this run. */
export function checkMemory({ peakBytes }: Plan, path: string, limit = Infinity): void {
  if (peakBytes <= limit) return;
  const needs = `The plan in ${path} needs ${formatBytes(peakBytes)}`;
  throw new EinloomError('memory', `${needs}, which is more than the --memory-limit of ${formatBytes(limit)}.`);
}

/** What `plan` reads back, with its figures. */
export function planAsJson(chosen: Plan): object {
  const { multiplyAdds, slices, slicingOverhead, largestIntermediate, peakBytes } = chosen;
  // For one tensor, NumPy and opt_einsum want one step and not none.
  const path = chosen.path.length > 0 ? chosen.path : [[0]];
  return { ...chosen.toJSON(), path, multiplyAdds, slices, slicingOverhead, largestIntermediate, peakBytes };
}

export function formatPlan({ multiplyAdds, slices, slicingOverhead, largestIntermediate, peakBytes }: Plan): string {
  const power = multiplyAdds > 0 ? ` (10^${Math.log10(multiplyAdds).toFixed(2)})` : '';
  return formatTable([
    ['multiply-adds', formatCount(multiplyAdds) + power],
    ['slices', formatCount(slices) + (slices > 1 ? `, with an overhead of ${slicingOverhead.toFixed(2)}x` : '')],
    ['largest intermediate', `${formatCount(largestIntermediate)} elements`],
    ['peak memory', formatBytes(peakBytes)],
  ]);
}
