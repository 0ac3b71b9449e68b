% Solve the varying plant in problem.mat with BDF from M-M.E.S.S., and write result.mat.
% A(t) is the sum of terms{j} cos(frequencies(j) t - phases(j)), and there is no terminal cost.
data = load('problem.mat');
here = cd(data.mmess);
mess_path();
cd(here);

function A = plant_at(data, t)
  A = sparse(rows(data.E), columns(data.E));
  for j = 1:numel(data.terms)
    A += cos(data.frequencies(j) * t - data.phases(j)) * data.terms{j};
  end
end

n = rows(data.E);
[oper, opts] = operatormanager(struct(), 'default');
eqn = struct('LTV', true, 'type', 'T', 'haveE', true, 'Q', 1, 'R', 1, 'L0', zeros(n, 1), 'D0', 1);
eqn.A_time = @(t) plant_at(data, t);
eqn.E_time = @(t) data.E;
eqn.dt_E_time = @(t) sparse(n, n);
eqn.B_time = @(t) data.B;
eqn.C_time = @(t) data.C;

opts.norm = 'fro';
opts.shifts = struct('method', data.shifts, 'num_desired', data.shift_count, 'num_Ritz', 20, ...
                     'num_hRitz', 10);
opts.adi = struct('maxiter', 200, 'res_tol', data.tolerance / 10, 'rel_diff_tol', 0, 'info', 0, ...
                  'compute_sol_fac', true);
opts.nm = struct('maxiter', 8, 'res_tol', data.tolerance, 'rel_diff_tol', 1e-16, 'info', 0, ...
                 'accumulateRes', true, 'linesearch', false);
opts.bdf = struct('time_steps', linspace(0, data.T, data.steps + 1), 'step', data.order, ...
                  'info', 0, 'save_solution', true, 'startup_iter', data.halvings, ...
                  'trunc_tol', data.tolerance / 10);

start = tic;
out = mess_bdf_dre(eqn, opts, oper);
seconds = toc(start);

% The cells run in the plant's time, so the first holds P(T) = L D L'. Negative parts are errors.
[U, D] = eig((out.Ds{1} + out.Ds{1}') / 2);
Z = out.Ls{1} * U * sqrt(max(D, 0));
save('-v7', 'result.mat', 'seconds', 'Z');
