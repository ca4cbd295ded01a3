/** Recursive descent over expressions, for bracket strings and specs alike. */
import { type Token, tokenize } from './lexer.js';
import { checkLimitAt, fail } from './source.js';
import type { ChainLink, Name, Syntax } from './syntax.js';

const COMPARISONS = new Map([
  ['<', 'less'],
  ['<=', 'lessEqual'],
  ['>', 'greater'],
  ['>=', 'greaterEqual'],
  ['==', 'equal'],
  ['!=', 'notEqual'],
]);

const isAtom = ({ kind }: Token): boolean => kind === 'name' || kind === 'quoted' || kind === 'number';

export class Parser {
  token: Token;
  private previous!: Token;
  private next?: Token;
  private readonly tokens: Iterator<Token, void>;
  private depth = 0;
  private terms = 0;

  constructor(text: string) {
    this.tokens = tokenize(text);
    this.token = this.tokens.next().value as Token;
  }

  advance(): Token {
    this.previous = this.token;
    this.token = this.peek();
    this.next = undefined;
    return this.previous;
  }

  sees(symbol: string): boolean {
    return this.token.kind === 'symbol' && this.token.value === symbol;
  }

  accept(symbol: string): boolean {
    const seen = this.sees(symbol);
    if (seen) this.advance();
    return seen;
  }

  expect(symbol: string): Token {
    return this.sees(symbol) ? this.advance() : this.expected(`'${symbol}'`);
  }

  expected(what: string, advice = ''): never {
    const { kind, value } = this.token;
    const found = kind === 'end' ? 'the end' : kind === 'newline' ? 'the end of the line' : `'${value}'`;
    fail(this.token, 'syntax', `Expected ${what}, but found ${found}.${advice}`);
  }

  name(): Name {
    const at = this.token.kind === 'name' || this.token.kind === 'quoted' ? this.advance() : this.expected('a name');
    return { kind: 'name', at, name: at.value, quoted: at.kind === 'quoted' };
  }

  /** One item or more, with commas between them. */
  separated<T>(item: () => T): T[] {
    const items = [item()];
    while (this.accept(',')) items.push(item());
    return items;
  }

  /** `[a, b : size, ...]` */
  subscripts(): Syntax[] {
    return this.list('[', ']', () => {
      const value = this.expression();
      return this.accept(':') ? { kind: 'sized', at: value.at, value, size: this.expression() } : value;
    });
  }

  expression(): Syntax {
    if (this.depth === 0) this.terms = 0;
    const left = this.sum();
    const name = this.token.kind === 'symbol' && COMPARISONS.get(this.token.value);
    return name ? { kind: 'call', at: this.advance(), name, args: [left, this.sum()] } : left;
  }

  list<T>(open: string, close: string, item: () => T): T[] {
    const opening = this.expect(open);
    const items: T[] = [];
    while (!this.sees(close)) {
      items.push(item());
      if (!this.accept(',')) break;
    }
    this.close(opening, close);
    return items;
  }

  private peek(): Token {
    this.next ??= this.tokens.next().value ?? this.token;
    return this.next;
  }

  /** A missing bracket swallows line breaks, so the mistake is at the opening one and not where parsing stops. */
  private close(opening: Token, symbol: string): void {
    if (this.accept(symbol)) return;
    const gap = opening.text.slice(this.previous.offset, this.token.offset);
    if (this.token.kind === 'end' || /[\r\n]/.test(gap))
      fail(opening, 'syntax', `This '${opening.value}' is never closed.`);
    this.expected(`'${symbol}'`);
  }

  private chain(kind: 'sum' | 'product', direct: string, inverse: string, operand: () => Syntax): Syntax {
    const first = operand();
    const links: ChainLink[] = [{ inverse: false, value: first }];
    while (this.sees(direct) || this.sees(inverse)) {
      links.push({ inverse: this.advance().value === inverse, value: operand() });
    }
    return links.length === 1 ? first : { kind, at: first.at, links };
  }

  private sum(): Syntax {
    return this.chain('sum', '+', '-', () => {
      const value = this.chain('product', '*', '/', () => this.unary());
      return this.sees('%') ? { kind: 'modulo', at: this.advance(), value, size: this.unary() } : value;
    });
  }

  private unary(): Syntax {
    const at = this.token;
    // Every pass over the tree recurses.
    checkLimitAt(at, this.depth++, 'levels of nesting');
    checkLimitAt(at, ++this.terms, 'terms in one expression');
    const value: Syntax = this.accept('-')
      ? { kind: 'sum', at, links: [{ inverse: true, value: this.unary() }] }
      : this.primary();
    this.depth--;
    return value;
  }

  private atom(): Syntax {
    const at = this.token;
    return at.kind === 'number' ? { kind: 'number', at, value: Number(this.advance().value) } : this.name();
  }

  private primary(): Syntax {
    if (this.sees('(')) return this.parenthesis();
    const atom = isAtom(this.token) ? this.atom() : this.expected("a name, a number or '('");
    if (atom.kind !== 'name') return atom;
    const { at, name } = atom;
    const args = this.sees('(') && this.list('(', ')', () => this.expression());
    const tensor: Syntax = args ? { kind: 'call', at, name, args } : atom;
    if (!this.sees('[')) return tensor;
    const subscripts = this.subscripts();
    if (args || !this.sees('(')) return { kind: 'read', at, tensor, subscripts };
    return { kind: 'reduce', at, name, indices: subscripts, body: this.parenthesis() };
  }

  /** `(i j)` and `()` are groups; any other parenthesis only binds. */
  private parenthesis(): Syntax {
    const at = this.advance();
    const isGroup = this.sees(')') || (isAtom(this.token) && isAtom(this.peek()));
    const members: Syntax[] = [];
    while (isGroup && isAtom(this.token)) members.push(this.atom());
    const inner: Syntax = isGroup ? { kind: 'group', at, members } : this.expression();
    this.close(at, ')');
    return inner;
  }
}
