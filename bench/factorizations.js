/** The two sides of the suite `linalg`. */
import { EigenvalueDecomposition, QrDecomposition, SingularValueDecomposition } from 'ml-matrix';

/** Each side computes all the factors, and gives values on which the two must agree. */
export const factorizations = ({ svd, qr, eigh }) => ({
  svd: { einloom: (a) => svd(a).s.data, peer: (a) => new SingularValueDecomposition(a).diagonal },
  qr: {
    einloom(a) {
      const { r } = qr(a);
      return Array.from({ length: r.shape[0] }, (_, i) => r.data[i * r.shape[1] + i]);
    },
    peer(a) {
      // Both are getters that do the work.
      const { orthogonalMatrix: _, upperTriangularMatrix } = new QrDecomposition(a);
      return upperTriangularMatrix.diag().map(Math.abs);
    },
  },
  eigh: {
    isSymmetric: true,
    einloom: (a) => eigh(a).values.data,
    peer: (a) => new EigenvalueDecomposition(a, { assumeSymmetric: true }).realEigenvalues.toReversed(),
  },
});
