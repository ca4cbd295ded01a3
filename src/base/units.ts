/** Quantities, for people. */

export function formatBytes(bytes: number): string {
  const units = ['bytes', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.max(0, Math.floor(Math.log2(bytes) / 10));
  if (power >= units.length) return `${bytes.toExponential(2)} bytes`;
  return `${Number((bytes / 1024 ** power).toPrecision(power === 0 ? 4 : 3))} ${units[power]}`;
}

/** Beyond this an f64 soon stops counting exactly, so that all the digits would mislead. */
const MAX_WRITTEN_IN_FULL = 1e15;

/** Such as `1,234,567`. */
export function formatCount(count: number): string {
  return count < MAX_WRITTEN_IN_FULL
    ? String(Math.round(count)).replace(/\B(?=(\d{3})+$)/g, ',')
    : count.toExponential(3);
}

const TIME_UNITS = [
  ['years', 365 * 86_400],
  ['days', 86_400],
  ['h', 3600],
  ['min', 60],
] as const;

/** In the largest unit of which there are two, such as `90 s` or `3.5 h`. */
export function formatDuration(seconds: number): string {
  const [unit, length] = TIME_UNITS.find(([, each]) => seconds >= 2 * each) ?? ['s', 1];
  const amount = seconds / length;
  return `${amount < 10 && length > 1 ? amount.toFixed(1) : formatCount(Math.ceil(amount))} ${unit}`;
}

/** Rows of cells in aligned columns. Columns whose numbers are in `rightAligned` suit figures. */
export function formatTable(rows: readonly (readonly string[])[], rightAligned: readonly number[] = []): string {
  const widths = rows[0].map((_, at) => rows.reduce((most, row) => Math.max(most, row[at].length), 0));
  const pad = (cell: string, at: number): string =>
    rightAligned.includes(at) ? cell.padStart(widths[at]) : cell.padEnd(widths[at]);
  return rows.map((row) => row.map(pad).join('  ').trimEnd()).join('\n');
}

export function indented(text: string): string {
  return text.replace(/^/gm, '  ');
}

/** Such as `[2, 3]`. */
export const formatList = (values: readonly unknown[]): string => `[${values.join(', ')}]`;
