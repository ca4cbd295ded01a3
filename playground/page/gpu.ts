/** Why the page cannot use WebGPU, if it cannot. */
export async function whyNoGpu(): Promise<string | undefined> {
  if (!isSecureContext) return 'It needs a secure page: https, or localhost.';
  if (!navigator.gpu) return 'This browser does not have it.';
  const adapter = await navigator.gpu.requestAdapter({ featureLevel: 'compatibility' }).catch(() => null);
  return adapter ? undefined : 'The browser found no adapter; hardware acceleration may be off.';
}
