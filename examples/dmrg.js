// The ground energy of the critical Ising chain, H = -sum Z[k] Z[k + 1] - sum X[k], by two-site DMRG (White, 1992).
// The state is a train and H a TT-matrix. Each step finds the best pair of neighbouring cores with the others held, and
// splits it by a truncated SVD. Run `node examples/dmrg.js [SITES]` after `npm run build`.
import { add, div, einsum, mul, norm, ones, randomNormal, reshape, slice, sub, tensor, transpose } from 'einloom';
import { ttAdd, ttApply, ttDot, ttNorm, ttScale } from 'einloom/decompose';
import { eigh, svd } from 'einloom/linalg';

const SITES = Number(process.argv[2] ?? 50);
const MAX_RANK = 16;
const SWEEPS = 8;
const LANCZOS_STEPS = 8;
const f64 = { dtype: 'f64' };

/** Along a bond, 0 means that no term has begun, 1 that Z Z is half done, and 2 that a term is complete. */
function isingCores() {
  const O = [0, 0, 0, 0];
  const I = [1, 0, 0, 1];
  const Z = [1, 0, 0, -1];
  const minusZ = [-1, 0, 0, 1];
  const minusX = [0, -1, -1, 0];
  const table = tensor([I, Z, minusX, O, O, minusZ, O, O, I].flat(), [3, 3, 2, 2], f64);
  const core = einsum('wvij->wijv', table);
  return [slice(core, { axis: 0, stop: 1 }), ...Array(SITES - 2).fill(core), slice(core, { axis: 3, start: 2 })];
}

const dot = (a, b) => einsum('aijb,aijb->', a, b).data[0];

/** The lowest eigenvector of a symmetric operator, within the span of a few of its powers on `start`. */
function lanczos(apply, start) {
  const basis = [div(start, norm(start))];
  const images = [apply(basis[0])];
  while (basis.length < LANCZOS_STEPS) {
    const remove = (vector) => basis.reduce((rest, other) => sub(rest, mul(other, dot(other, rest))), vector);
    const next = remove(remove(images.at(-1)));
    if (norm(next).data[0] < 1e-10) break;
    basis.push(div(next, norm(next)));
    images.push(apply(basis.at(-1)));
  }
  const negated = basis.map((a) => images.map((b) => -dot(a, b)));
  const weights = eigh(tensor(negated, f64), { rank: 1 }).vectors.data;
  return basis.map((vector, at) => mul(vector, weights[at])).reduce((a, b) => add(a, b));
}

/**
 * From left to right. An environment is the state, H and the state again, contracted up to a bond. It takes those to
 * the right of each core, and gives those to the left.
 */
function sweep(state, hamiltonian, right) {
  const left = [ones([1, 1, 1], f64)];
  for (let k = 0; k < SITES - 1; k++) {
    const operands = [left[k], hamiltonian[k], hamiltonian[k + 1], right[k + 1]];
    const apply = (pair) => einsum('awc,wimv,vjnu,bud,cmnd->aijb', ...operands, pair);
    const pair = lanczos(apply, einsum('aic,cjb->aijb', state[k], state[k + 1]));
    const [before, , , after] = pair.shape;
    const { u, s, vt } = svd(reshape(pair, [2 * before, 2 * after]), { rank: MAX_RANK });
    state[k] = reshape(u, [before, 2, -1]);
    state[k + 1] = reshape(einsum('r,rj->rj', s, vt), [-1, 2, after]);
    left.push(extended(left[k], state[k], hamiltonian[k]));
  }
  return left;
}

const extended = (environment, core, operator) => einsum('awc,aib,wijv,cjd->bvd', environment, core, operator, core);
const mirrored = (state) => state.map((core) => transpose(core)).reverse();
const mirroredMatrix = (cores) => cores.map((core) => einsum('wijv->vijw', core)).reverse();

// It starts from a random product state. After each sweep the chain is turned round, so that one direction serves.
let hamiltonian = isingCores();
let state = hamiltonian
  .map((_, seed) => randomNormal([1, 2, 1], { seed, ...f64 }))
  .map((core) => div(core, norm(core)));
let environments = [ones([1, 1, 1], f64)];
for (let k = 0; k < SITES - 1; k++) environments.push(extended(environments[k], state[k], hamiltonian[k]));
for (let count = 0; count < SWEEPS; count++) {
  state = mirrored(state);
  hamiltonian = mirroredMatrix(hamiltonian);
  environments = sweep(state, hamiltonian, environments.reverse());
}

// The check works on whole trains, and shares nothing with the sweeps. The exact value is from free fermions.
const image = ttApply(hamiltonian, state);
const energy = ttDot(state, image).data[0] / ttDot(state, state).data[0];
const exact = 1 - 1 / Math.sin(Math.PI / (4 * SITES + 2));
console.log(`energy    ${energy.toFixed(10)}`);
console.log(`exact     ${exact.toFixed(10)}`);
console.log(`|H x - E x|  ${ttNorm(ttAdd(image, ttScale(state, -energy))).data[0].toExponential(1)}`);
if (!(Math.abs(energy - exact) < 1e-8 * SITES)) process.exitCode = 1;
