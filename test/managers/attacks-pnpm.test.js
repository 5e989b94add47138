import { testAttacks } from './attack-table.js';

testAttacks('pnpm10', 'pnpm11', 'pnpm12');
