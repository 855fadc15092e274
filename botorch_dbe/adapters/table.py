"""The table of what we know of BoTorch and GPyTorch. Lists of names are separated by spaces.

`test/adapters/` holds it to the installed libraries and to our source, and takes its names away one
by one.
"""

# By module: each class, with the arguments of its constructor whose effects we have read.
CLASSES = {
    "botorch.acquisition": {
        "AnalyticAcquisitionFunction": "model posterior_transform allow_multi_output",
        "FixedFeatureAcquisitionFunction": "acq_function d columns values",
        "InverseCostWeightedUtility": "cost_model use_mean cost_objective log",
        "PosteriorMean": "model posterior_transform maximize",
        "qKnowledgeGradient": (
            "model num_fantasies sampler objective posterior_transform inner_sampler X_pending "
            "current_value"
        ),
        "qMaxValueEntropy": (
            "model candidate_set num_fantasies num_mv_samples num_y_samples posterior_transform "
            "use_gumbel maximize X_pending train_inputs"
        ),
        "qMultiFidelityKnowledgeGradient": (
            "model num_fantasies sampler objective posterior_transform inner_sampler X_pending "
            "current_value cost_aware_utility project expand valfunc_cls valfunc_argfac"
        ),
        "qNegIntegratedPosteriorVariance": "model mc_points sampler posterior_transform X_pending",
        "qSimpleRegret": "model sampler objective posterior_transform X_pending",
    },
    "botorch.acquisition.acquisition": {
        "MCSamplerMixin": "sampler",
        "OneShotAcquisitionFunction": "model",
    },
    "botorch.acquisition.analytic": {
        "ExpectedImprovement": "model best_f posterior_transform maximize",
        "LogConstrainedExpectedImprovement": "model best_f objective_index constraints maximize",
        "LogExpectedImprovement": "model best_f posterior_transform maximize",
        "LogProbabilityOfFeasibility": "model constraints",
        "LogProbabilityOfImprovement": "model best_f posterior_transform maximize",
        "PosteriorStandardDeviation": "model posterior_transform maximize",
        "ProbabilityOfImprovement": "model best_f posterior_transform maximize",
        "UpperConfidenceBound": "model beta posterior_transform maximize",
    },
    "botorch.acquisition.cached_cholesky": {
        "CachedCholeskyMCSamplerMixin": "model cache_root sampler",
    },
    "botorch.acquisition.joint_entropy_search": {
        "qJointEntropySearch": (
            "model optimal_inputs optimal_outputs condition_noiseless posterior_transform "
            "X_pending estimation_type num_samples"
        ),
    },
    "botorch.acquisition.logei": {
        "qLogExpectedImprovement": (
            "model best_f sampler objective posterior_transform X_pending constraints eta fat "
            "tau_max tau_relu"
        ),
        "qLogNoisyExpectedImprovement": (
            "model X_baseline sampler objective posterior_transform X_pending constraints eta fat "
            "prune_baseline cache_root tau_max tau_relu marginalize_dim incremental"
        ),
        "qLogProbabilityOfFeasibility": (
            "model constraints sampler objective posterior_transform X_pending eta fat tau_max"
        ),
    },
    "botorch.acquisition.monte_carlo": {
        "qExpectedImprovement": (
            "model best_f sampler objective posterior_transform X_pending constraints eta"
        ),
        "qLowerConfidenceBound": "model beta sampler objective posterior_transform X_pending",
        "qNoisyExpectedImprovement": (
            "model X_baseline sampler objective posterior_transform X_pending prune_baseline "
            "cache_root constraints eta marginalize_dim"
        ),
        "qProbabilityOfImprovement": (
            "model best_f sampler objective posterior_transform X_pending tau constraints eta"
        ),
        "qUpperConfidenceBound": "model beta sampler objective posterior_transform X_pending",
        "SampleReducingMCAcquisitionFunction": (
            "model sampler objective posterior_transform X_pending sample_reduction q_reduction "
            "constraints eta fat"
        ),
    },
    "botorch.acquisition.multi_objective": {
        "qExpectedHypervolumeImprovement": (
            "model ref_point partitioning sampler objective constraints X_pending eta fat"
        ),
        "qHypervolumeKnowledgeGradient": (
            "model ref_point num_fantasies num_pareto sampler objective inner_sampler "
            "X_evaluation_mask X_pending X_pending_evaluation_mask current_value "
            "use_posterior_mean cost_aware_utility log"
        ),
    },
    "botorch.acquisition.multi_objective.base": {
        "MultiObjectiveMCAcquisitionFunction": "model sampler objective constraints eta X_pending",
    },
    "botorch.acquisition.multi_objective.hypervolume_knowledge_gradient": {
        "qMultiFidelityHypervolumeKnowledgeGradient": (
            "model ref_point target_fidelities num_fantasies num_pareto sampler objective "
            "inner_sampler X_pending X_evaluation_mask X_pending_evaluation_mask current_value "
            "cost_aware_utility project valfunc_cls valfunc_argfac use_posterior_mean log"
        ),
    },
    "botorch.acquisition.multi_objective.logei": {
        "qLogExpectedHypervolumeImprovement": (
            "model ref_point partitioning sampler objective constraints X_pending eta fat tau_relu "
            "tau_max"
        ),
        "qLogNoisyExpectedHypervolumeImprovement": (
            "model ref_point X_baseline sampler objective constraints X_pending eta prune_baseline "
            "alpha cache_pending max_iep incremental_nehvi cache_root tau_relu tau_max fat "
            "marginalize_dim"
        ),
    },
    "botorch.acquisition.multi_objective.monte_carlo": {
        "qNoisyExpectedHypervolumeImprovement": (
            "model ref_point X_baseline sampler objective constraints X_pending eta fat "
            "prune_baseline alpha cache_pending max_iep incremental_nehvi cache_root "
            "marginalize_dim"
        ),
    },
    "botorch.acquisition.multi_objective.objective": {
        "IdentityMCMultiOutputObjective": "outcomes num_outcomes",
        "WeightedMCMultiOutputObjective": "weights outcomes num_outcomes",
    },
    "botorch.acquisition.multioutput_acquisition": {
        "MultiOutputAcquisitionFunction": "model",
    },
    "botorch.acquisition.objective": {
        "GenericMCObjective": "objective",
        "IdentityMCObjective": "",
        "LinearMCObjective": "weights",
        "ScalarizedPosteriorTransform": "weights offset",
    },
    "botorch.acquisition.multi_step_lookahead": {
        "qMultiStepLookahead": (
            "model batch_sizes num_fantasies samplers valfunc_cls valfunc_argfacs objective "
            "posterior_transform inner_mc_samples X_pending collapse_fantasy_base_samples"
        ),
    },
    "botorch.acquisition.preference": {
        "AnalyticExpectedUtilityOfBestOption": "pref_model outcome_model previous_winner",
    },
    "botorch.acquisition.thompson_sampling": {
        "PathwiseThompsonSampling": "model objective posterior_transform",
    },
    "botorch.generation.sampling": {
        "ConstrainedMaxPosteriorSampling": (
            "model constraint_model objective posterior_transform replacement"
        ),
        "MaxPosteriorSampling": "model objective posterior_transform replacement",
    },
    "botorch.models": {
        "HigherOrderGP": (
            "train_X train_Y likelihood covar_modules num_latent_dims learn_latent_pars "
            "latent_init outcome_transform input_transform"
        ),
        "KroneckerMultiTaskGP": (
            "train_X train_Y likelihood data_covar_module task_covar_prior rank outcome_transform "
            "input_transform"
        ),
        "ModelListGP": "",
        "MultiTaskGP": (
            "train_X train_Y task_feature train_Yvar mean_module covar_module likelihood "
            "task_covar_prior output_tasks rank all_tasks outcome_transform input_transform "
            "validate_task_values"
        ),
        "PairwiseGP": (
            "datapoints comparisons likelihood covar_module input_transform jitter xtol "
            "consolidate_rtol consolidate_atol maxfev"
        ),
        "SingleTaskGP": (
            "train_X train_Y train_Yvar likelihood covar_module mean_module outcome_transform "
            "input_transform"
        ),
    },
    "botorch.models.approximate_gp": {
        "_SingleTaskVariationalGP": (
            "train_X train_Y num_outputs learn_inducing_points covar_module mean_module "
            "variational_distribution variational_strategy inducing_points "
            "inducing_point_allocator"
        ),
        "ApproximateGPyTorchModel": "model likelihood num_outputs",
        "SingleTaskVariationalGP": (
            "train_X train_Y likelihood num_outputs learn_inducing_points covar_module mean_module "
            "variational_distribution variational_strategy inducing_points "
            "inducing_point_allocator outcome_transform input_transform"
        ),
    },
    "botorch.models.likelihoods.pairwise": {
        "PairwiseLogitLikelihood": "max_plate_nesting",
        "PairwiseProbitLikelihood": "max_plate_nesting",
    },
    "botorch.models.pairwise_gp": {
        "PairwiseLaplaceMarginalLogLikelihood": "likelihood model",
    },
    "botorch.models.cost": {
        "AffineFidelityCostModel": "fidelity_weights fixed_cost",
    },
    "botorch.models.deterministic": {
        "MatheronPathModel": "model sample_shape ensemble_as_batch seed",
        "PosteriorMeanModel": "model",
    },
    "botorch.models.ensemble": {
        "EnsembleModel": "weights",
    },
    "botorch.models.fully_bayesian": {
        "AbstractFullyBayesianSingleTaskGP": (
            "train_X train_Y train_Yvar outcome_transform input_transform use_input_warping "
            "indices_to_warp"
        ),
        "LinearPyroModel": "use_input_warping indices_to_warp eps",
        "MaternPyroModel": "use_input_warping indices_to_warp eps",
        "SaasPyroModel": "use_input_warping indices_to_warp eps",
    },
    "botorch.models.fully_bayesian_multitask": {
        "LatentFeatureMultiTaskPyroMixin": "",
        "SaasFullyBayesianMultiTaskGP": (
            "train_X train_Y task_feature train_Yvar output_tasks rank all_tasks outcome_transform "
            "input_transform pyro_model validate_task_values"
        ),
    },
    "botorch.models.gpytorch": {
        "BatchedMultiOutputGPyTorchModel": "",
        "GPyTorchModel": "",
        "ModelListGPyTorchModel": "",
        "MultiTaskGPyTorchModel": "",
    },
    "botorch.models.kernels.categorical": {
        "CategoricalKernel": (
            "ard_num_dims batch_shape active_dims lengthscale_prior lengthscale_constraint"
        ),
    },
    "botorch.models.kernels.downsampling": {
        "DownsamplingKernel": "power_prior offset_prior power_constraint offset_constraint",
    },
    "botorch.models.kernels.exponential_decay": {
        "ExponentialDecayKernel": "power_prior offset_prior power_constraint offset_constraint",
    },
    "botorch.models.kernels.linear_truncated_fidelity": {
        "LinearTruncatedFidelityKernel": (
            "fidelity_dims dimension power_prior power_constraint nu lengthscale_prior_unbiased "
            "lengthscale_prior_biased lengthscale_constraint_unbiased "
            "lengthscale_constraint_biased covar_module_unbiased covar_module_biased"
        ),
    },
    "botorch.models.kernels.positive_index": {
        "PositiveIndexKernel": (
            "num_tasks rank task_prior normalize_covar_matrix var_constraint target_task_index "
            "unit_scale_for_target diag_prior"
        ),
    },
    "botorch.models.latent_kronecker_gp": {
        "LatentKroneckerGP": (
            "train_X train_T train_Y likelihood mean_module_X mean_module_T covar_module_X "
            "covar_module_T input_transform outcome_transform"
        ),
    },
    "botorch.models.map_saas": {
        "EnsembleMapSaasSingleTaskGP": (
            "train_X train_Y train_Yvar num_taus taus outcome_transform input_transform"
        ),
    },
    "botorch.models.model": {
        "FantasizeMixin": "",
        "Model": "",
        "ModelList": "",
    },
    "botorch.models.transforms": {
        "Standardize": "m outputs batch_shape min_stdv",
    },
    "botorch.models.transforms.input": {
        "AffineInputTransform": (
            "d coefficient offset indices batch_shape transform_on_train transform_on_eval "
            "transform_on_fantasize reverse"
        ),
        "AppendFeatures": (
            "feature_set f indices fkwargs skip_expand transform_on_train transform_on_eval "
            "transform_on_fantasize"
        ),
        "ChainedInputTransform": "",
        "InputPerturbation": (
            "perturbation_set bounds indices multiplicative transform_on_train transform_on_eval "
            "transform_on_fantasize"
        ),
        "InputStandardize": (
            "d indices batch_shape transform_on_train transform_on_eval transform_on_fantasize "
            "reverse min_std"
        ),
        "Log10": "indices transform_on_train transform_on_eval transform_on_fantasize reverse",
        "Normalize": (
            "d indices bounds batch_shape transform_on_train transform_on_eval "
            "transform_on_fantasize reverse min_range learn_bounds almost_zero center"
        ),
        "Warp": (
            "d indices transform_on_train transform_on_eval transform_on_fantasize reverse eps "
            "concentration1_prior concentration0_prior batch_shape bounds"
        ),
    },
    "botorch.models.utils.assorted": {
        "fantasize": "state",
    },
    "botorch.optim.core": {
        "OptimizationResult": "step fval status runtime message",
        "OptimizationStatus": "",
    },
    "botorch.posteriors": {
        "GPyTorchPosterior": "distribution",
    },
    "botorch.posteriors.fully_bayesian": {
        "GaussianMixturePosterior": "distribution",
    },
    "botorch.posteriors.higher_order": {
        "HigherOrderGPPosterior": (
            "distribution joint_covariance_matrix train_train_covar test_train_covar train_targets "
            "output_shape num_outputs"
        ),
    },
    "botorch.posteriors.latent_kronecker": {
        "LatentKroneckerGPPosterior": "model distribution X T",
    },
    "botorch.posteriors.multitask": {
        "MultitaskGPPosterior": (
            "distribution joint_covariance_matrix test_train_covar train_diff test_mean "
            "train_train_covar train_noise test_noise"
        ),
    },
    "botorch.sampling": {
        "IIDNormalSampler": "sample_shape seed",
        "SobolQMCNormalSampler": "sample_shape seed",
        "StochasticSampler": "sample_shape seed",
    },
    "botorch.sampling.index_sampler": {
        "IndexSampler": "sample_shape seed",
    },
    "botorch.sampling.list_sampler": {
        "ListSampler": "",
    },
    "botorch.sampling.pathwise": {
        "GeneralizedLinearPath": (
            "feature_map weight bias_module input_transform output_transform is_ensemble "
            "ensemble_as_batch"
        ),
        "KernelEvaluationMap": "kernel points input_transform output_transform",
        "KernelFeatureMap": "kernel weight bias input_transform output_transform",
        "MatheronPath": "prior_paths update_paths input_transform output_transform",
        "PathList": "paths join input_transform output_transform",
    },
    "botorch.sampling.pathwise.utils": {
        "ChainedTransform": "",
        "FeatureSelector": "indices dim",
        "InverseLengthscaleTransform": "kernel",
        "OutcomeUntransformer": "transform num_outputs",
        "OutputscaleTransform": "kernel",
        "SineCosineTransform": "scale",
    },
    "botorch.settings": {"propagate_grads": "state"},
    "botorch.utils.constraints": {
        "LogTransformedInterval": "lower_bound upper_bound initial_value",
        "NonTransformedInterval": "lower_bound upper_bound initial_value",
    },
    "botorch.utils.multi_objective.box_decompositions": {
        "FastNondominatedPartitioning": "ref_point Y",
    },
    "botorch.utils.multi_objective.box_decompositions.box_decomposition": {
        "FastPartitioning": "ref_point Y",
    },
    "gpytorch.constraints": {
        "GreaterThan": "lower_bound transform inv_transform initial_value",
        "Interval": "lower_bound upper_bound transform inv_transform initial_value",
        "Positive": "transform inv_transform initial_value",
    },
    "gpytorch.distributions": {
        "MultitaskMultivariateNormal": "mean covariance_matrix validate_args interleaved",
        "MultivariateNormal": "mean covariance_matrix validate_args",
    },
    "gpytorch.kernels": {
        "AdditiveKernel": "",
        "IndexKernel": "num_tasks rank prior var_constraint",
        "Kernel": "ard_num_dims batch_shape active_dims lengthscale_prior lengthscale_constraint",
        "LinearKernel": "ard_num_dims variance_prior variance_constraint",
        "MaternKernel": "nu",
        "MultitaskKernel": "data_covar_module num_tasks rank task_covar_prior",
        "ProductKernel": "",
        "RBFKernel": (
            "ard_num_dims batch_shape active_dims lengthscale_prior lengthscale_constraint"
        ),
        "ScaleKernel": "base_kernel outputscale_prior outputscale_constraint",
    },
    "gpytorch.lazy": {
        "LazyEvaluatedKernelTensor": "x1 x2 kernel last_dim_is_batch",
    },
    "gpytorch.likelihoods": {
        "_GaussianLikelihoodBase": "noise_covar",
        "BernoulliLikelihood": "",
        "FixedNoiseGaussianLikelihood": "noise learn_additional_noise batch_shape",
        "GaussianLikelihood": "noise_prior noise_constraint batch_shape",
        "HadamardGaussianLikelihood": (
            "num_tasks noise_prior noise_constraint batch_shape task_feature_index"
        ),
        "MultitaskGaussianLikelihood": (
            "num_tasks rank batch_shape task_prior noise_prior noise_constraint has_global_noise "
            "has_task_noise"
        ),
    },
    "gpytorch.likelihoods.noise_models": {
        "HeteroskedasticNoise": "noise_model noise_indices noise_constraint",
        "HomoskedasticNoise": "noise_prior noise_constraint batch_shape",
    },
    "gpytorch.means": {
        "ConstantMean": "constant_prior constant_constraint batch_shape",
        "Mean": "",
        "MultitaskMean": "base_means num_tasks",
        "ZeroMean": "batch_shape",
    },
    "gpytorch.mlls": {
        "ExactMarginalLogLikelihood": "likelihood model",
        "LeaveOneOutPseudoLikelihood": "likelihood model",
        "SumMarginalLogLikelihood": "likelihood model mll_cls",
        "VariationalELBO": "likelihood model num_data beta combine_terms",
    },
    "gpytorch.models": {
        "ApproximateGP": "variational_strategy",
        "ExactGP": "train_inputs train_targets likelihood",
        "GP": "",
    },
    "gpytorch.models.exact_prediction_strategies": {
        "DefaultPredictionStrategy": (
            "train_inputs train_prior_dist train_labels likelihood root inv_root"
        ),
    },
    "gpytorch.priors": {
        "GammaPrior": "concentration rate validate_args transform",
        "LogNormalPrior": "loc scale validate_args transform",
        "SmoothedBoxPrior": "a b sigma validate_args transform",
        "NormalPrior": "loc scale validate_args transform",
    },
    "gpytorch.utils.errors": {
        "CachingError": "",
    },
    "gpytorch.variational": {
        "CholeskyVariationalDistribution": "num_inducing_points batch_shape mean_init_std",
        "IndependentMultitaskVariationalStrategy": "base_variational_strategy num_tasks task_dim",
        "UnwhitenedVariationalStrategy": (
            "model inducing_points variational_distribution learn_inducing_locations jitter_val"
        ),
        "VariationalStrategy": (
            "model inducing_points variational_distribution learn_inducing_locations jitter_val"
        ),
    },
}

# By module: functions, constants and type aliases.
OTHERS = {
    "botorch.acquisition.multi_objective.hypervolume_knowledge_gradient": (
        "_split_hvkg_fantasy_points"
    ),
    "botorch.acquisition.multi_objective.utils": "prune_inferior_points_multi_objective",
    "botorch.acquisition.preference": "SIGMA_JITTER",
    "botorch.acquisition.utils": "project_to_target_fidelity",
    "botorch.generation.gen": "gen_candidates_scipy TGenCandidates",
    "botorch.models.fully_bayesian": "MIN_INFERRED_NOISE_LEVEL",
    "botorch.models.utils.assorted": "gpt_posterior_settings",
    "botorch.optim.closures": "get_loss_closure",
    "botorch.optim.fit": "fit_gpytorch_mll_scipy",
    "botorch.optim.initializers": (
        "initialize_q_batch sample_points_around_best TGenInitialConditions"
    ),
    "botorch.optim.optimize": (
        "INIT_OPTION_KEYS optimize_acqf optimize_acqf_discrete optimize_acqf_mixed"
    ),
    "botorch.optim.optimize_mixed": "optimize_acqf_mixed_alternating",
    "botorch.optim.utils": "get_X_baseline",
    "botorch.utils.multi_objective.pareto": "is_non_dominated",
    "botorch.utils.safe_math": "fatmax logmeanexp smooth_amax",
    "botorch.utils.sampling": "boltzmann_sample",
    "botorch.utils.transforms": "is_ensemble match_batch_shape unnormalize",
    "gpytorch.models.exact_prediction_strategies": "prediction_strategy",
    "gpytorch.utils.memoize": "add_to_cache pop_from_cache_ignore_args",
}

# Our names for those that two modules share.
ALIASES = {
    "JES_CLAMP_LB": ("botorch.acquisition.joint_entropy_search", "CLAMP_LB"),
    "MES_CLAMP_LB": ("botorch.acquisition.max_value_entropy_search", "CLAMP_LB"),
}

# Without these we could not tell what kind of object we have, so every call would go to BoTorch.
ESSENTIAL = "AnalyticAcquisitionFunction ExactGP Model OneShotAcquisitionFunction"

# The private attributes and methods of their objects that we read, write or replace.
ATTRIBUTES = (
    "_added_loss_terms _baseline_best_f _baseline_L _build_mean_module "
    "_build_multitask_covariance _cache_root _calc_covar _cholesky_factor _cholesky_solve "
    "_common_dummy_samples _compute_best_feasible_objective _compute_pareto_Y _compute_qehvi "
    "_constant_param _constraints _construct_base_samples _convert_samples_to_scores "
    "_default_sample_shape _eps _eta _eval_covar_matrix _f _fat _get_covar_module "
    "_get_task_indices_and_base_idxr _has_no_data _has_transformed_inputs _init_model "
    "_is_ensemble _is_fully_bayesian _is_trained _jitter _kernel_inv_length_sq "
    "_last_test_train_covar _log _logit_lim _lower_triangle_corr _max_iep _neg_pareto_Y "
    "_neg_ref_point _neg_Y _normalize _num_outputs _original_train_inputs _output_tasks _outputs "
    "_outputscale_prior_concentration _outputscale_prior_rate _partition_space _path _prev_nehvi "
    "_prior_mode _pyro_model_class _q_reduction _sample_reduction _selector _set_cell_bounds "
    "_set_sampler _shaped_noise_covar _split_inputs _state _supports_cache_root _task_feature "
    "_task_mapper _transform _U _U2 _update _use_mean _variational_distribution "
    "_weight_variance_sq _x0 _X_baseline _Z _Z2 _zlim"
)
