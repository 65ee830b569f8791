% Calls torchstar from MATLAB or Octave: save the links, run the command, load the surface.
% The command must be on the PATH, or be named here with its folder.
command = 'torchstar';

M = 8; N = 32; K = 2; S = 200;
fading = @(varargin) complex(randn(varargin{:}), randn(varargin{:})) / sqrt(2);
bs_link = 10^(-70/20) * fading(M, N);  % the same in every snapshot
sight = repmat(exp(2i * pi * rand(K, N)), [1 1 S]);
user_link = 10^(-65/20) * (sight + fading(K, N, S)) / sqrt(2);  % snapshots last
side = 'tr';
noise_dbm = -95;
power_dbm = 30;
save('-v7', 'links.mat', 'bs_link', 'user_link', 'side', 'noise_dbm', 'power_dbm');

[status, output] = system([command ' solve links.mat --out designed.mat']);
assert(status == 0, output);
result = load('designed.mat');
fprintf('delivered: %.3f bit/s/Hz\n', result.rate);

% The first user's channel in the last snapshot. Transpose with .' and not with ', which conjugates.
h = bs_link * (result.transmission .* user_link(1, :, S)).';
fprintf('its gain: %.1f dB\n', 10 * log10(norm(h)^2));
