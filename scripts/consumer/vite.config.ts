import { einloomPlugin } from 'einloom/vite';
import { defineConfig } from 'vite';

export default defineConfig({ plugins: [einloomPlugin({ declarations: true })] });
