// The entry point that needs fast-check.
import { checkKernel, networks } from 'einloom/testing';

await checkKernel(networks(), { runs: 2 });
