function mpc = triangle
% The smallest meshed network. Each line has a rating and angle limits, so that every family of cuts has rows.
mpc.version = '2';
mpc.baseMVA = 100;
%  bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
  1 3 60 15 0 0 1 1 0 110 1 1.05 0.95;
  2 2 40 10 0 0 1 1 0 110 1 1.05 0.95;
  3 1 100 25 0 0 1 1 0 110 1 1.05 0.95;
];
%  bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
  1 0 0 100 -100 1 100 1 300 0;
  2 0 0 100 -100 1 100 1 300 0;
];
%  from to r x b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
  1 2 0.06 0.24 0.04 100 0 0 0 0 1 -20 20;
  2 3 0.05 0.20 0.04 100 0 0 0 0 1 -20 20;
  1 3 0.04 0.16 0.04 100 0 0 0 0 1 -20 20;
];
mpc.gencost = [
  2 0 0 3 0.04 30 0;
  2 0 0 3 0.02 15 0;
];
