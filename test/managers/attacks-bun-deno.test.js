import { testAttacks } from './attack-table.js';

testAttacks('bun', 'deno');
