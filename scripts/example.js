// Hosts the example repository for the walk-through in docs/everyday.md.
import { fileURLToPath } from 'node:url';
import { hostFolder } from './static-server.js';

await hostFolder(fileURLToPath(new URL('../fixtures/example/public', import.meta.url)), 4873);
console.log('The example registry is at http://localhost:4873/. Ctrl-C stops it.');
