from . import likelihoods as likelihoods
