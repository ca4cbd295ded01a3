interface CacheEntry<T> {
  readonly value: T;
  readonly weight: number;
  /** The cache's clock when the value was last added or found. */
  used: number;
}

/** Keeps the values used most recently, up to a total weight. A hit costs one lookup; an eviction scans all entries. */
export class BoundedCache<T> {
  private readonly entries = new Map<string, CacheEntry<T>>();
  private clock = 0;
  private weight = 0;

  constructor(
    private readonly capacity: number,
    private readonly release?: (value: T) => void,
  ) {}

  get(key: string): T | undefined {
    const entry = this.entries.get(key);
    if (entry) entry.used = ++this.clock;
    return entry?.value;
  }

  /** The new value stays, however heavy, until the next one is added. */
  add(key: string, value: T, weight: number): T {
    this.weight += weight;
    while (this.weight > this.capacity && this.entries.size > 0) this.evict();
    this.entries.set(key, { value, weight, used: ++this.clock });
    return value;
  }

  private evict(): void {
    const [key, oldest] = [...this.entries].reduce((a, b) => (b[1].used < a[1].used ? b : a));
    this.entries.delete(key);
    this.weight -= oldest.weight;
    this.release?.(oldest.value);
  }
}
