/** The file that a model was imported from. It stays with the model through training, restructuring and compression. */
export interface ModelSource {
  /**
   * An ONNX file with the inputs, outputs and metadata of that one, and no nodes or weights. A saved model keeps it.
   */
  readonly header: Uint8Array;
  /**
   * The whole decoded file and the model as it was read, which `importOf` in `onnx/origin.ts` gives with their types. A
   * saved model does not keep them, nor one that was read with fixed sizes or inputs.
   */
  readonly imported?: object;
}
