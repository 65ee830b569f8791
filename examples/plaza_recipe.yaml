# A network for plaza.yaml, which then designs for any of these users in one pass:
#   torchstar train examples/plaza_recipe.yaml --out plaza
#   torchstar solve examples/plaza.yaml --checkpoint plaza/warmstart.safetensors --max-iterations 0
site: plaza.yaml
steps: 2000
users:
  count: [2, 4]
  distance_m: [5, 20]
  path_gain_db: [-68, -60]
  direct_share: 0
