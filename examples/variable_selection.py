"""Select among 10 measurements and their 45 products, by cross-validated lasso and GMC.

Data: the diabetes study of Efron, Hastie, Johnstone and Tibshirani (2004), from scikit-learn.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from nrcmodel import plots
from nrcmodel.estimators import GMCRegressorCV

data = load_diabetes()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)

figure, axes = plt.subplots(1, 2, figsize=(10, 4.5), layout="constrained")
models, scores = {}, {}
for name, theta in {"lasso": 0, "GMC": 0.8}.items():
    models[name] = model = GMCRegressorCV(theta=theta, alphas=25, eps=0.02)
    products = PolynomialFeatures(interaction_only=True, include_bias=False)
    pipeline = make_pipeline(products, StandardScaler(), model).fit(X, y)
    scores[name] = pipeline.score(X_test, y_test)
    label = f"{name}: {np.count_nonzero(model.coef_)} features, held-out R² {scores[name]:.3f}"
    print(label)
    plots.cross_validation(model, ax=axes[0], label=label)
axes[0].legend()

kept = np.flatnonzero(np.any([model.coef_ for model in models.values()], axis=0))
for offset, model in zip([-0.2, 0.2], models.values(), strict=True):
    axes[1].barh(np.arange(len(kept)) + offset, model.coef_[kept], height=0.4)
axes[1].set_yticks(range(len(kept)), products.get_feature_names_out(data.feature_names)[kept])
axes[1].set_xlabel("coefficient of the standardised feature")
axes[1].invert_yaxis()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/variable_selection.png")
