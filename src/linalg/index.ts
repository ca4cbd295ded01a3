export { cholesky, choleskySolve } from './cholesky.js';
export { type Eigh, type EighOptions, eigh } from './eigh.js';
export { type LeastSquaresOptions, lstsq, pinv } from './least-squares.js';
export { type Qr, qr } from './qr.js';
export { solve } from './solve.js';
export { type Svd, type SvdOptions, singularValues, svd } from './svd.js';
export { solveTriangular, type TriangularOptions } from './triangular.js';
