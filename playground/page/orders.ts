/** The planned order beside the naive one: what each costs, and their trees. */
import { formatCount } from '../../src/base/units.js';
import type { OrderTree, PlanSummary } from '../protocol.js';
import { byId } from './dom.js';
import { drawTrees, largestStep } from './tree.js';

const plannedTitle = ({ optimal }: OrderTree): string => (optimal ? 'optimal order' : 'best order found');

function verdict(planned: number, naive: number): string {
  if (planned === naive) return 'the same';
  const ratio = Math.max(planned, naive) / Math.max(1, Math.min(planned, naive));
  const factor = ratio < 10 ? ratio.toFixed(ratio < 1.1 ? 2 : 1) : formatCount(ratio);
  return `${factor}× ${planned < naive ? 'fewer' : 'more'}`;
}

function showCost(id: string, text: string, share: number): void {
  byId(id).textContent = text;
  byId(id).style.setProperty('--share', String(share));
}

/** All bars of a kind have one scale. `naive` is absent while it is being counted, or if it cannot be compiled. */
export function showOrders(planned: PlanSummary, naive?: PlanSummary): void {
  const most = Math.max(1, planned.multiplyAdds, naive?.multiplyAdds ?? 0);
  showCost('multiply-adds', formatCount(planned.multiplyAdds), planned.multiplyAdds / most);
  const maxCost = largestStep([...planned.trees, ...(naive?.trees ?? [])]);
  byId('trees').replaceChildren(...drawTrees(planned.trees, plannedTitle, maxCost));
  // Products of two tensors have only one order.
  const choices = naive?.trees.filter(({ steps }) => steps.length > 1) ?? [];
  byId('naive-trees').replaceChildren(
    ...(choices.length > 0 ? drawTrees(choices, () => 'left to right', maxCost) : []),
  );
  showCost('naive-multiply-adds', naive ? formatCount(naive.multiplyAdds) : '–', (naive?.multiplyAdds ?? 0) / most);
  byId('saving').textContent = naive ? verdict(planned.multiplyAdds, naive.multiplyAdds) : '';
}
