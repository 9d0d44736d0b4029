name: napari-pde
display_name: PDE filters
categories: [Image Processing, IO]
contributions:
  commands:
    - id: napari-pde.denoise
      title: Denoise (automatic)
      python_name: napari_pde.plugin.widgets:DenoiseWidget
    - id: napari-pde.heat
      title: Heat (Gaussian blur)
      python_name: napari_pde.plugin.widgets:HeatWidget
    - id: napari-pde.perona_malik
      title: Perona-Malik
      python_name: napari_pde.plugin.widgets:PeronaMalikWidget
    - id: napari-pde.edge_enhancing
      title: Edge-enhancing diffusion
      python_name: napari_pde.plugin.widgets:EdgeEnhancingWidget
    - id: napari-pde.coherence_enhancing
      title: Coherence-enhancing diffusion
      python_name: napari_pde.plugin.widgets:CoherenceEnhancingWidget
    - id: napari-pde.bilateral
      title: Bilateral
      python_name: napari_pde.plugin.widgets:BilateralWidget
    - id: napari-pde.directional_blur
      title: Directional blur
      python_name: napari_pde.plugin.widgets:DirectionalBlurWidget
    - id: napari-pde.morphology
      title: Morphology
      python_name: napari_pde.plugin.widgets:MorphologyWidget
  widgets:
    - command: napari-pde.denoise
      display_name: Denoise (automatic)
    - command: napari-pde.heat
      display_name: Heat (Gaussian blur)
    - command: napari-pde.perona_malik
      display_name: Perona-Malik
    - command: napari-pde.edge_enhancing
      display_name: Edge-enhancing diffusion
    - command: napari-pde.coherence_enhancing
      display_name: Coherence-enhancing diffusion
    - command: napari-pde.bilateral
      display_name: Bilateral
    - command: napari-pde.directional_blur
      display_name: Directional blur
    - command: napari-pde.morphology
      display_name: Morphology
  submenus:
    - id: napari-pde.filters
      label: PDE filters
  menus:
    napari/layers/filter:
      - submenu: napari-pde.filters
    napari-pde.filters:
      - command: napari-pde.denoise
      - command: napari-pde.heat
      - command: napari-pde.perona_malik
      - command: napari-pde.edge_enhancing
      - command: napari-pde.coherence_enhancing
      - command: napari-pde.bilateral
      - command: napari-pde.directional_blur
      - command: napari-pde.morphology
