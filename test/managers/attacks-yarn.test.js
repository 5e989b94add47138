import { testAttacks } from './attack-table.js';

testAttacks('yarn1', 'yarn4');
