# By the words that cite it, each work's fields in BibTeX.
Akiba et al. 2019:
  author: Takuya Akiba and Shotaro Sano and Toshihiko Yanase and Takeru Ohta and Masanori Koyama
  title: "Optuna: a next-generation hyperparameter optimization framework"
  booktitle: KDD
Balestriero and LeCun 2025:
  author: Randall Balestriero and Yann LeCun
  title: "LeJEPA: provable and scalable self-supervised learning without the heuristics"
  howpublished: arXiv:2511.08544
Banville et al. 2020:
  author: Hubert Banville and Omar Chehab and Aapo Hyvärinen and Denis-Alexander Engemann and Alexandre Gramfort
  title: Uncovering the structure of clinical EEG signals with self-supervised learning
  howpublished: arXiv:2007.16104
Bardes, Ponce and LeCun 2022:
  author: Adrien Bardes and Jean Ponce and Yann LeCun
  title: "VICReg: variance-invariance-covariance regularization for self-supervised learning"
  booktitle: ICLR
Caron et al. 2021:
  author: Mathilde Caron and Hugo Touvron and Ishan Misra and others
  title: Emerging properties in self-supervised vision transformers
  booktitle: ICCV
Chen and He 2021:
  author: Xinlei Chen and Kaiming He
  title: Exploring simple Siamese representation learning
  booktitle: CVPR
Chen et al. 2020:
  author: Ting Chen and Simon Kornblith and Mohammad Norouzi and Geoffrey Hinton
  title: A simple framework for contrastive learning of visual representations
  booktitle: ICML
Chien et al. 2022:
  author: Hsiang-Yun Sherry Chien and Hanlin Goh and Christopher M. Sandino and Joseph Y. Cheng
  title: "MAEEG: masked auto-encoder for EEG representation learning"
  howpublished: arXiv:2211.02625
Eldele et al. 2021:
  author: Emadeldeen Eldele and Mohamed Ragab and Zhenghua Chen and Min Wu and Chee Keong Kwoh and Xiaoli Li and Cuntai Guan
  title: Time-series representation learning via temporal and contextual contrasting
  booktitle: IJCAI
Grill et al. 2020:
  author: Jean-Bastien Grill and Florian Strub and Florent Altché and others
  title: "Bootstrap your own latent: a new approach to self-supervised learning"
  booktitle: NeurIPS
He et al. 2020:
  author: Kaiming He and Haoqi Fan and Yuxin Wu and Saining Xie and Ross Girshick
  title: Momentum contrast for unsupervised visual representation learning
  booktitle: CVPR
Hoffmann et al. 2022:
  author: Jordan Hoffmann and Sebastian Borgeaud and Arthur Mensch and others
  title: Training compute-optimal large language models
  booktitle: NeurIPS
Holm 1979:
  author: Sture Holm
  title: A simple sequentially rejective multiple test procedure
  journal: Scandinavian Journal of Statistics 6(2)
Kumar, Reddy et al. 2022:
  author: Vamsi Kumar and Likith Reddy and Shivam Kumar Sharma and others
  title: "mulEEG: a multi-view representation learning on EEG signals"
  booktitle: MICCAI
Moutakanni and Bonnet 2021:
  author: Moutakanni and Bonnet
  title: Self-supervised learning for electroencephalograms
  howpublished: Project report, CentraleSupélec
Muennighoff et al. 2023:
  author: Niklas Muennighoff and Alexander M. Rush and Boaz Barak and others
  title: Scaling data-constrained language models
  booktitle: NeurIPS
Satterthwaite 1946:
  author: F. E. Satterthwaite
  title: An approximate distribution of estimates of variance components
  journal: Biometrics Bulletin 2(6)
Supratak et al. 2017:
  author: Akara Supratak and Hao Dong and Chao Wu and Yike Guo
  title: "DeepSleepNet: a model for automatic sleep stage scoring based on raw single-channel EEG"
  journal: IEEE Transactions on Neural Systems and Rehabilitation Engineering 25(11)
Thapa et al. 2024:
  author: Rahul Thapa and Bryan He and Magnus Ruud Kjaer and Hyatt Moore and Gauri Ganjoo and Emmanuel Mignot and James Zou
  title: "SleepFM: multi-modal representation learning for sleep across brain activity, ECG and respiratory signals"
  booktitle: ICML
Vallat and Walker 2021:
  author: Raphael Vallat and Matthew P. Walker
  title: An open-source, high-performance tool for automated sleep staging
  journal: eLife 10:e70092
Xiao et al. 2021:
  author: Qinfeng Xiao and Jing Wang and Jianan Ye and others
  title: Self-supervised learning for sleep stage classification with predictive and discriminative contrastive coding
  booktitle: ICASSP
Yang et al. 2023:
  author: Chaoqi Yang and Cao Xiao and M. Brandon Westover and Jimeng Sun
  title: "Self-supervised electroencephalogram representation learning for automatic sleep staging: model development and evaluation study"
  journal: JMIR AI 2:e46769
Zbontar et al. 2021:
  author: Jure Zbontar and Li Jing and Ishan Misra and Yann LeCun and Stéphane Deny
  title: "Barlow Twins: self-supervised learning via redundancy reduction"
  booktitle: ICML
