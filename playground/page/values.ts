/** The numbers that came out of a run, and those that went in. */
import type { Values } from '../protocol.js';
import { byId, make } from './dom.js';

function listOf(values: Values['outputs']): HTMLElement[] {
  return values.map(({ name, text }) => make('pre', '', make('span', 'tok-className', name), ` ${text}`));
}

export function showValues({ outputs, inputs, omitted }: Values): void {
  const source = inputs.length > 0 ? 'from random inputs' : '';
  byId('values-note').textContent = omitted > 0 ? `${source} (${omitted} more tensors are left out)` : source;
  byId('outputs').replaceChildren(...listOf(outputs));
  byId('inputs').replaceChildren(...listOf(inputs));
  byId('given').hidden = inputs.length === 0;
}

export function showNoValues(reason: string): void {
  showValues({ outputs: [], inputs: [], omitted: 0 });
  byId('outputs').append(make('p', 'note', reason));
}
