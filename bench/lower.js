/**
 * Writes a contraction path as the ONNX operators that a careful user of a peer would write. The operands of each
 * product can be swapped and their axes ordered in several ways; a beam search picks those that move the least data.
 *
 * A value is `{ name, labels, shape, constant }`. Its `labels` give the order in memory; its `shape` may merge them.
 */
import { parseWorkload, product } from './data.js';

const BEAM_WIDTH = 64;

const only = (labels, others) => labels.filter((label) => others.includes(label));
const without = (labels, others) => labels.filter((label) => !others.includes(label));

/** A graph being built, with the number of elements that it moves on each run. */
class Draft {
  constructor(sizes, nodes = [], moved = 0) {
    Object.assign(this, { sizes, nodes, moved });
  }

  fork() {
    return new Draft(this.sizes, [...this.nodes], this.moved);
  }

  volume(labels) {
    return product(labels.map((label) => this.sizes[label]));
  }

  /** `operands` are values, or lists of integers such as a new shape. */
  emit(op, operands, labels, shape, attributes = {}) {
    const name = `t${this.nodes.length}`;
    this.nodes.push({ op, inputs: operands.map((operand) => operand.name ?? operand), output: name, attributes });
    return { name, labels, shape, constant: operands.every((operand) => Array.isArray(operand) || operand.constant) };
  }

  reshape(value, shape) {
    return value.shape.join() === shape.join() ? value : this.emit('Reshape', [value, shape], value.labels, shape);
  }

  /** Axes that stay neighbours move as one, which keeps the rank low and lets a peer fuse the transpose. */
  transpose(value, labels) {
    const runs = [];
    for (const [at, label] of labels.entries()) {
      if (at > 0 && value.labels[value.labels.indexOf(label) - 1] === labels[at - 1]) runs.at(-1).push(label);
      else runs.push([label]);
    }
    if (runs.length <= 1) return value;
    if (!value.constant) this.moved += this.volume(labels);
    const before = runs.toSorted((a, b) => value.labels.indexOf(a[0]) - value.labels.indexOf(b[0]));
    const merged = this.reshape(value, this.shapeOf(before));
    return this.emit('Transpose', [merged], labels, this.shapeOf(runs), {
      perm: runs.map((run) => before.indexOf(run)),
    });
  }

  shapeOf(groups) {
    return groups.map((group) => this.volume(group));
  }

  /** The value with one axis for each group of labels. */
  arrange(value, groups) {
    return this.reshape(this.transpose(value, groups.flat()), this.shapeOf(groups));
  }

  sumAllBut(value, needed) {
    const kept = only(value.labels, needed);
    if (kept.length === value.labels.length) return value;
    const separate = (labels) => labels.map((label) => this.sizes[label]);
    const axes = without(value.labels, needed).map((label) => value.labels.indexOf(label));
    return this.emit('ReduceSum', [this.reshape(value, separate(value.labels)), axes], kept, separate(kept), {
      keepdims: 0,
    });
  }

  multiply(a, b) {
    const labels = [...a.labels, ...without(b.labels, a.labels)];
    const broadcast = (value) =>
      this.arrange(
        value,
        labels.map((label) => only([label], value.labels)),
      );
    return this.emit(
      'Mul',
      [broadcast(a), broadcast(b)],
      labels,
      labels.map((label) => this.sizes[label]),
    );
  }

  matMul(a, b, batch, summed) {
    const [rows, columns] = [without(a.labels, b.labels), without(b.labels, a.labels)];
    const leading = batch.length > 0 ? [batch] : [];
    // Peers pack a constant ahead of time only when it is on the right.
    if (a.constant && !b.constant) this.moved += this.volume(a.labels);
    const operands = [this.arrange(a, [...leading, rows, summed]), this.arrange(b, [...leading, summed, columns])];
    return this.emit('MatMul', operands, [...batch, ...rows, ...columns], this.shapeOf([...leading, rows, columns]));
  }
}

/** Each way to contract two values, as a function that adds it to a draft. */
function waysToContract(a, b, needed) {
  const orders = [only(a.labels, b.labels), only(b.labels, a.labels)];
  if (without(orders[0], needed).length === 0)
    return [(draft) => draft.multiply(a, b), (draft) => draft.multiply(b, a)];
  const distinct = ([first, second]) => (first.join() === second.join() ? [first] : [first, second]);
  return distinct(orders.map((order) => only(order, needed))).flatMap((batch) =>
    distinct(orders.map((order) => without(order, needed))).flatMap((summed) => [
      (draft) => draft.matMul(a, b, batch, summed),
      (draft) => draft.matMul(b, a, batch, summed),
    ]),
  );
}

function successors({ draft, values }, pair, output) {
  const rest = values.filter((_, at) => !pair.includes(at));
  const needed = [...output, ...rest.flatMap((value) => value.labels)];
  return waysToContract(values[pair[0]], values[pair[1]], needed).map((contract) => {
    const next = draft.fork();
    return { draft: next, values: [...rest, contract(next)] };
  });
}

/** The nodes that compute a workload's result, `y`, from its operands, which have these names. */
export function lower(workload, names) {
  const { terms, output, sizes } = parseWorkload(workload);
  if (terms.some((term) => new Set(term).size < term.length)) throw new Error('A diagonal cannot be lowered.');
  const significant = (labels) => labels.filter((label) => sizes[label] !== 1);
  const start = new Draft(sizes);
  const values = terms.map((term, at) => {
    const constant = workload.constant.includes(at);
    const value = { name: names[at], labels: significant(term), shape: workload.shapes[at], constant };
    return start.sumAllBut(value, [...output, ...terms.toSpliced(at, 1).flat()]);
  });
  const byCost = (a, b) => a.draft.moved - b.draft.moved;
  let beam = [{ draft: start, values }];
  for (const pair of workload.path) {
    beam = beam
      .flatMap((state) => successors(state, pair, output))
      .sort(byCost)
      .slice(0, BEAM_WIDTH);
  }
  for (const {
    draft,
    values: [result],
  } of beam) {
    draft.arrange(
      result,
      output.map((label) => significant([label])),
    );
  }
  const { nodes } = beam.sort(byCost)[0].draft;
  return nodes.with(-1, { ...nodes.at(-1), output: 'y' });
}
