// Where Vite starts.
import './page.ts';

console.log('Done.');
