// Where Vite starts.
import './page.ts';
import './imported.ts';

console.log('Done.');
