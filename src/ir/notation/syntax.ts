/** The syntax tree. Sizes, index expressions and values share one grammar, and each reader refuses what is not its own. */
import type { SourceLocation } from './source.js';

export interface Name {
  readonly kind: 'name';
  readonly at: SourceLocation;
  readonly name: string;
  readonly quoted: boolean;
}

/** A term of a sum or a factor of a product. These are lists, so that a long one does not make a deep tree. */
export interface ChainLink {
  /** Subtracted from the sum, or dividing the product. */
  readonly inverse: boolean;
  readonly value: Syntax;
}

export type Syntax =
  | Name
  | ({ readonly at: SourceLocation } & (
      | { readonly kind: 'number'; readonly value: number }
      | { readonly kind: 'group'; readonly members: readonly Syntax[] }
      | { readonly kind: 'sum' | 'product'; readonly links: readonly ChainLink[] }
      /** `value % size` and `value : size`. */
      | { readonly kind: 'modulo' | 'sized'; readonly value: Syntax; readonly size: Syntax }
      /** Comparisons are calls too. */
      | { readonly kind: 'call'; readonly name: string; readonly args: readonly Syntax[] }
      | { readonly kind: 'read'; readonly tensor: Syntax; readonly subscripts: readonly Syntax[] }
      | { readonly kind: 'reduce'; readonly name: string; readonly indices: readonly Syntax[]; readonly body: Syntax }
    ));
