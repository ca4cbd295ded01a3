// A spec, imported where no plugin has written its declarations yet.
/// <reference types="einloom/tn" />
import { ones, type Tensor } from 'einloom';
import { load } from './dot.tn';

const kernel = await load({ params: { w: ones([2]) } });
export const y: Tensor = kernel.runSync({ x: ones([2, 2]) }).y;
