# Solutions of the semi-discrete system from a separate code: SciPy's DOP853 or Radau with dense
# matrices. It shares nothing with nchlib. The obstacle was a penalty of 1e8 there, so phi passes
# the bounds by 1e-8. Each row holds: time, energy, mass, weighted L2 norm, least phi, greatest phi,
# all over the nodes of the region if there is one.
annulus:
  case:
    epsilon: 0.15
    delta: 0.15
    n: 28
    region: (hypot(x, y) < 0.87)*(hypot(x-0.1, y) > 0.25)
    initial: 0.1+0.4*sin(3*x)*cos(2*y)
    t_end: 0.2
    snapshots: [0, 0.1, 0.2]
  rows:
  - [0.0, 0.4978151051, 0.2000137591, 0.3675128385, -0.2989979946, 0.4989979946]
  - [0.1, 0.4674337435, 0.2000137591, 0.4586790026, -0.4069425313, 0.522927334]
  - [0.2, 0.4217212404, 0.2000137591, 0.5822594196, -0.5776003808, 0.5565280556]
crystal:
  case:
    epsilon: 1
    operator: (1-k^2)^2
    flux: laplacian
    potential: phi^4/4-0.25*phi^2/2
    domain:
    - [0, 25.132741228718345]
    n: 64
    initial: 0.07+0.1*cos(x)+0.05*sin(0.75*x)
    t_end: 2
    snapshots: [0, 1, 2]
  rows:
  - [0.0, 0.03134441996, 1.759291886, 0.5293676083, -0.06648401647, 0.22]
  - [1.0, 0.02352514148, 1.759291886, 0.5927588145, -0.0906565113, 0.2440144349]
  - [2.0, 0.01197878638, 1.759291886, 0.6769938213, -0.1207085148, 0.2733716294]
five_point:
  case:
    epsilon: 0.15
    kernel: local
    laplacian: finite_difference
    boundary: [periodic, no_flux]
    mobility: 1-phi^2
    n: [16, 12]
    initial: 0.1+0.4*sin(pi*x)*cos(2*y+0.5)
    t_end: 0.05
    snapshots: [0, 0.025, 0.05]
  rows:
  - [0.0, 0.936357926, 0.4, 0.4281787609, -0.3, 0.5]
  - [0.025, 0.918627937, 0.4, 0.4939007234, -0.3809437334, 0.5229142033]
  - [0.05, 0.8965958424, 0.4, 0.5705832993, -0.4675233676, 0.5582422048]
moving_quench:
  case:
    epsilon: 0.15
    kernel: local
    domain:
    - [-1, 1]
    n: 64
    initial: 0.1+0.3*cos(pi*x)
    potential: phi^4/4-(0.5+cos(pi*(x-4*t)))*phi^2/2
    mobility: (1+0.5*sin(pi*x))*(1-t)*(1-phi^2/2)
    t_start: 0.1
    t_end: 0.2
    snapshots: [0.1, 0.15, 0.2]
  rows:
  - [0.1, -0.02385878538, 0.2, 0.331662479, -0.2, 0.4]
  - [0.15, -0.03882563584, 0.2, 0.4531911947, -0.4380080525, 0.5880692611]
  - [0.2, -0.02536364701, 0.2, 0.5292221059, -0.6178754873, 0.6225172596]
obstacle:
  case:
    epsilon: 0.12
    delta: 0.12
    flux: laplacian
    potential: obstacle
    domain:
    - [-1, 1]
    n: 64
    initial: 0.1+0.5*sin(pi*x)+0.2*cos(2*pi*x)
    t_end: 0.2
    snapshots: [0, 0.05, 0.2]
  rows:
  - [0.0, 0.8730521754, 0.2, 0.5567764363, -0.6, 0.4562147065]
  - [0.05, 0.6881140198, 0.2, 0.915954494, -1.000000005, 0.7537558343]
  - [0.2, 0.3541896992, 0.2, 1.299988755, -1.00000001, 1.00000001]
plain_convolution:
  case:
    epsilon: 1
    kernel: 3*exp(-r**2/0.1)
    kernel_scaling: as_written
    interaction: convolution
    flux: laplacian
    boundary: no_flux
    n: 20
    region: hypot(x, y) < 0.93
    potential: phi^4/4+phi^2/4
    initial: 0.1+0.4*sin(3*x)*cos(2*y)
    t_end: 0.1
    snapshots: [0, 0.05, 0.1]
  rows:
  - [0.0, -0.01057123442, 0.268, 0.3924030196, -0.2967539422, 0.4967539422]
  - [0.05, -0.01166711943, 0.268, 0.394590823, -0.286374933, 0.4571566248]
  - [0.1, -0.01229333047, 0.268, 0.399847315, -0.2938192502, 0.4510431291]
reaction:
  case:
    epsilon: 0.25
    delta: 0.3
    flux: laplacian
    n: 32
    initial: 0.1+0.4*sin(pi*x)*cos(pi*y)
    source: 2*(1-phi^2)*(1+0.5*cos(pi*x))-3*phi
    t_end: 0.1
    snapshots: [0, 0.05, 0.1]
  rows:
  - [0.0, 0.9857931942, 0.4, 0.4472135955, -0.3, 0.5]
  - [0.05, 0.9442440769, 0.6962790436, 0.4648838612, -0.1538251718, 0.4425610016]
  - [0.1, 0.8931728752, 0.9448900259, 0.5350387534, -0.02395374016, 0.4404122412]
stirred:
  case:
    epsilon: 0.25
    delta: 0.3
    n: 40
    initial: 0.1+0.4*sin(pi*x)*cos(pi*y)
    velocity: [2*sin(pi*y), 1+0.5*cos(pi*x)*cos(5*t)]
    t_end: 0.2
    snapshots: [0, 0.1, 0.2]
  rows:
  - [0.0, 0.9857931942, 0.4, 0.4472135955, -0.3, 0.5]
  - [0.1, 0.9836825837, 0.4, 0.3920798082, -0.2474142753, 0.4058121383]
  - [0.2, 0.980289289, 0.4, 0.3558233437, -0.1991813136, 0.3644500734]
wetting_pore:
  case:
    epsilon: 0.15
    delta: 0.15
    flux: laplacian
    boundary: no_flux
    n: 24
    region: y > 0.2*cos(3*x)-0.61
    outside: 0.6*sin(2*x)
    initial: 0.3*cos(2*x)*cos(y)
    t_end: 0.1
    snapshots: [0, 0.05, 0.1]
  rows:
  - [0.0, 0.806313111, 0.3513248311, 0.2916040567, -0.1016164088, 0.2986994606]
  - [0.05, 0.7579302452, 0.3513248311, 0.4115407907, -0.4884623038, 0.4534943175]
  - [0.1, 0.7222722897, 0.3513248311, 0.5395305176, -0.5940243204, 0.5402445794]
