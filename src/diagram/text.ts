/** Text in a drawing. The font is monospaced, so its size is known without a browser. */

export const FONT = 'ui-monospace, SFMono-Regular, Menlo, Consolas, DejaVu Sans Mono, monospace';
export const FONT_SIZES = { tensor: 13, window: 11, label: 12, title: 14 };
export const LINE_HEIGHT = 14;
/** In characters. */
export const MAX_NAME_LENGTH = 22;
/** The widths of characters, in font sizes, and the first character that is wide. */
const NARROW_EMS = 0.61;
const WIDE_EMS = 1.1;
const FIRST_WIDE = '\u2E80';

/** Safe in an element or an attribute of HTML. */
export const escaped = (text: string): string => text.replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);

/** The same for a drawing. What XML forbids, and what would reorder its neighbors, becomes a space. */
export const escapedForXml = (text: string): string => escaped(text.replace(/[\p{Cc}\p{Cf}\p{Cs}\uFFFE\uFFFF]/gu, ' '));

/** At most `most` characters. It drops the middle, since long names differ at their ends. */
export function shortened(text: string, most: number): string {
  const characters = [...text];
  const half = Math.floor(most / 2);
  if (characters.length <= most) return text;
  return `${characters.slice(0, half - 1).join('')}…${characters.slice(-half).join('')}`;
}

/** Accents take no room, and East Asian scripts and emoji take a square. */
export function widthOf(text: string, fontSize: number): number {
  const ems = [...text.replace(/\p{M}/gu, '')].reduce(
    (sum, character) => sum + (character >= FIRST_WIDE ? WIDE_EMS : NARROW_EMS),
    0,
  );
  return Math.ceil(ems * fontSize);
}
