% Solve problem.mat with RKSM by Kirsten and Simoncini, and write result.mat.
% The functions defined here take precedence over Octave's, so the user's copy runs unmodified.
data = load('problem.mat');
addpath(data.rksm);
warning('off', 'all');  % about MATLAB's syntax, at every iteration

function X = care(A, B, Q)
  % Solve A' X + X A - X B B' X + Q = 0 by the ordered Schur form of the balanced Hamiltonian.
  % Octave has no care of its own, and that of its control package demands an R.
  n = rows(A);
  S = B * B';
  scale = sqrt(norm(Q, 1) / norm(S, 1));
  [U, ~] = schur([A, -scale * S; -Q / scale, -A'], 'a');
  X = scale * U(n + 1:end, 1:n) / U(1:n, 1:n);
  X = (X + X') / 2;
end

function D = spdiags(entries)
  D = diag(entries);
end

% RKSM never uses this estimate, which is slow in Octave.
function estimate = condest(~)
  estimate = 1;
end

% RKSM ends by drawing two figures.
function figure(varargin), end
function semilogy(varargin), end
function xlabel(varargin), end
function ylabel(varargin), end
function hold(varargin), end

start = tic;
order = symamd(data.E);
E = data.E(order, order);
L = chol(E, 'lower');
% RKSM works with L' P L, and takes the initial factor in those coordinates.
coeff = struct('A', data.A(order, order), 'E', E, 'EL', L, 'EU', L', 'B', data.B(order, :), ...
               'C', data.C(:, order), 'Z', L \ data.G(:, order)');

% RKSM starts from the block [Z, C'], or from C' alone if the norm of Z is under 1e-12. Where G is
% a multiple of C, half of that block is wasted. Solving for shrink^2 P leaves that half out.
shrink = 1;
if data.narrow
  shrink = 1e-13 / norm(coeff.Z, 1);
end
coeff.Z *= shrink;
coeff.C *= shrink;
coeff.B /= shrink;

params = struct('m', 100, 'tol', data.tolerance, 'smin', data.rates(1), 'smax', data.rates(2), ...
                'ch', 0, 'period', 1, 'Hritz', 1, 'iterative', 0);
% Its integrator stops one step short of the final time.
step = data.T / data.steps;
final = data.T + step;
times = struct('tim', final, 'stpsiz', final / data.coarse_steps, 'refinestep', step, 'alltimes', 1);
[~, ~, V, ~, ~, Y] = RKSM_DRE_FINAL(coeff, params, times);

% K = B' P E = (L \ B)' V Y (L V)'. Y runs in the time to go, and K in the plant's time.
inputs = (L \ coeff.B)' * V / shrink;
states = (L * V)';
K = zeros(columns(data.B), rows(E), data.steps);
for i = 1:data.steps
  K(:, order, i) = inputs * Y(:, :, data.steps + 1 - i) * states;
end
seconds = toc(start);

basis = columns(V);
save('-v7', 'result.mat', 'seconds', 'K', 'basis');
