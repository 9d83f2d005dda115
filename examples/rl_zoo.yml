# pip install rl_zoo3
# python -m rl_zoo3.train --algo ppo --env RelayKF-v0 --gym-packages relay_gym --conf-file examples/rl_zoo.yml
RelayKF-v0:
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 16
  n_steps: 256
  batch_size: 512
  learning_rate: lin_2e-3
  gamma: 0.3
  normalize: true
