/**
 * Cuts work into submissions. A driver's watchdog resets a GPU that stays on one for about two seconds, and the device
 * is then lost. So dispatches are gathered up to a budget, and one that is over it is cut into ranges of workgroups.
 */
import { blockCount } from '../../codegen/schedule/blocks.js';
import type { Dispatch } from '../../codegen/wgsl/manifest.js';
import { evaluate } from '../../ir/size.js';
import type { Dims } from '../backend.js';

/** In multiply-adds. A slow integrated GPU, at 40 GFLOP/s, would take under half a second. */
export const MAX_SUBMISSION_WORK = 2 ** 33;

/** What even the smallest dispatch counts for. A long scan makes very many. */
const MIN_DISPATCH_WORK = 2 ** 19;

/** A range of one dispatch's workgroups. */
export interface DispatchPiece<Owner> {
  readonly owner: Owner;
  /** Which of the dispatch's pieces it is. */
  readonly number: number;
  readonly firstGroup: number;
  readonly groups: number;
}

/** There is always at least one submission. No piece has more than `maxGroups` workgroups. */
export function submissionsOf<Owner extends { readonly dispatch: Dispatch }>(
  owners: readonly Owner[],
  dims: Dims,
  maxGroups: number,
): DispatchPiece<Owner>[][] {
  const submissions: DispatchPiece<Owner>[][] = [[]];
  let gathered = 0;
  for (const owner of owners) {
    const total = blockCount(owner.dispatch.grid, dims);
    const groupWork = evaluate(owner.dispatch.work, dims) / total;
    const most = Math.max(1, Math.min(maxGroups, Math.floor(MAX_SUBMISSION_WORK / groupWork)));
    const each = Math.ceil(total / Math.ceil(total / most));
    for (let number = 0; number * each < total; number++) {
      const groups = Math.min(each, total - number * each);
      if (gathered > 0 && gathered + groups * groupWork > MAX_SUBMISSION_WORK) {
        submissions.push([]);
        gathered = 0;
      }
      submissions[submissions.length - 1].push({ owner, number, firstGroup: number * each, groups });
      gathered += Math.max(MIN_DISPATCH_WORK, groups * groupWork);
    }
  }
  return submissions;
}
