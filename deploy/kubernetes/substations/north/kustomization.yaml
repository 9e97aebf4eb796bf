# Copy this folder for each substation, and replace "north" in it.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [../../base]
nameSuffix: -north
labels:
  - pairs:
      app.kubernetes.io/instance: north
    includeSelectors: true
images:
  - name: feederscope
    newName: registry.example/feederscope
    newTag: 0.1.0
configMapGenerator:
  - name: feederscope
    files: [daemon.toml, points.csv]
secretGenerator:
  - name: feederscope
    envs: [secrets.env]
